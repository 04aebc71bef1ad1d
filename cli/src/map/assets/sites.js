// The call sites, as a table by function and as a flame graph that hangs from the outermost calls.

const MOST_HOLDERS = 10;
const FLAME_ROW = 19;
const DEEPEST_FLAME = 400;

function placeOf({ file, line, object, offset }) {
  if (file !== null && line !== null) return `${file}:${line}`;
  return `${object && `${object.split("/").at(-1)}+`}0x${offset.toString(16)}`;
}

const nameOf = (frame) => frame.function ?? placeOf(frame);

function holderRow({ name, bytes: held, blocks, paths }, whole) {
  const call = (word, frame) => element("div", {}, `${word} ${frame.function ?? ""} `, element("small", {}, placeOf(frame)));
  const details = paths.filter((path) => path.frames.length).map(({ bytes: part, through, frames }) =>
    element("div", { className: "path" },
      `${bytes(part)} at ${placeOf(frames[0])}${through === null ? "" : `, through ${through}`}`,
      ...frames.slice(1).map((frame) => call("from", frame))));
  const [own] = paths[0].frames;
  const summary = element("summary", {}, name, " ", element("small", {}, own?.function ? placeOf(own) : ""));
  return row(element("details", {}, summary, ...details), count(blocks), bytes(held), percent(held, whole), bar([[held, "in-use"]], whole));
}

function callTree(sites, names) {
  const node = (frame, parent) => ({ frame, parent, bytes: 0, callees: new Map() });
  const root = node();
  for (const site of sites) {
    let at = root;
    root.bytes += site.bytes;
    for (const frame of site.stack.flatMap((address) => names[address] ?? []).slice(0, DEEPEST_FLAME).reverse()) {
      if (!at.callees.has(nameOf(frame))) at.callees.set(nameOf(frame), node(frame, at));
      at = at.callees.get(nameOf(frame));
      at.bytes += site.bytes;
    }
  }
  return root;
}

// `focus` and its callers fill the width. Pressing a box makes it the focus.
function drawFlames(root, focus = root) {
  const boxes = [];
  let rows = 0;
  function box(node, depth, left, width) {
    const name = node.frame ? nameOf(node.frame) : "all";
    const hue = [...(node.frame?.object ?? "")].reduce((hash, letter) => (hash * 31 + letter.codePointAt(0)) % 360, 30);
    const lines = [name, ...(node.frame ? [placeOf(node.frame)] : []), `${bytes(node.bytes)}, ${percent(node.bytes, root.bytes)}`];
    rows = Math.max(rows, depth + 1);
    boxes.push(element("div", {
      style: { top: `${depth * FLAME_ROW}px`, left: `${100 * left}%`, width: `${100 * width}%`, background: `hsl(${hue} 55% ${74 + (name.length % 4) * 3}%)` },
      onclick: () => drawFlames(root, node),
      onpointermove: (event) => showTip(lines, event),
      onpointerleave: () => showTip(),
    }, name));
  }
  function descend(node, depth, left) {
    const width = node.bytes / focus.bytes;
    if (!(width >= 0.002)) return;
    box(node, depth, left, width);
    for (const callee of [...node.callees.values()].sort((a, b) => b.bytes - a.bytes)) {
      descend(callee, depth + 1, left);
      left += callee.bytes / focus.bytes;
    }
  }
  const callers = [];
  for (let at = focus.parent; at; at = at.parent) callers.unshift(at);
  callers.forEach((caller, depth) => box(caller, depth, 0, 1));
  descend(focus, callers.length, 0);
  byId("flames").replaceChildren();
  for (const made of boxes) byId("flames").append(made);
  byId("flames").style.height = `${rows * FLAME_ROW}px`;
}

function drawSites({ sites, holders }, names) {
  const whole = holders.reduce((sum, holder) => sum + holder.bytes, 0);
  byId("sampled").hidden = !holders.length;
  byId("sites-note").textContent = holders.length
    ? `Estimated from samples, which stand for ${bytes(whole)} of live blocks. Open a row for its callers. ` +
      "In the flame graph each call lies under its caller: press one to widen it."
    : sites ? "No sampled block was live at this moment." : "This report has none: the process was not being sampled.";
  byId("holders").replaceChildren(...holders.slice(0, MOST_HOLDERS).map((holder) => holderRow(holder, whole)));
  drawFlames(callTree(sites ?? [], names));
}

