// What a test can do to the page: the things that a reader does, and reading the canvas back.

const textOf = (selector) => document.querySelector(selector).innerText;

const press = (label) => [...document.querySelectorAll("button")].find((b) => b.textContent === label).click();

// Points at a spot given in fractions of a canvas's width and height, and returns the tip.
function pointAt(x, y, selector = "#arena") {
  const canvas = document.querySelector(selector);
  const box = canvas.getBoundingClientRect();
  canvas.dispatchEvent(new PointerEvent("pointermove", { clientX: box.left + x * box.width, clientY: box.top + y * box.height }));
  return document.querySelector("#tip").hidden ? null : textOf("#tip");
}

// [red, green, blue, opacity] at such a spot.
function pixelAt(x, y, selector = "#arena") {
  const canvas = document.querySelector(selector);
  return [...canvas.getContext("2d").getImageData(x * canvas.width, y * canvas.height, 1, 1).data];
}

function reply(question) {
  let answer;
  try {
    answer = question();
  } catch (error) {
    errors.push(error.stack);
  }
  const text = JSON.stringify({ answer, errors }).replaceAll("<", "\\u003c");
  document.documentElement.replaceChildren(Object.assign(document.createElement("xmp"), { textContent: text }));
}
