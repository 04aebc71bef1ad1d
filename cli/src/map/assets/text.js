// Numbers as text, and elements. A report's strings reach the page only as text nodes.

const byId = (id) => document.getElementById(id);

function element(tag, properties, ...children) {
  const { style, ...rest } = properties;
  const node = Object.assign(document.createElement(tag), rest);
  Object.assign(node.style, style);
  node.append(...children);
  return node;
}

function bytes(n) {
  const units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"];
  let unit = 0;
  for (; n >= 1024 && unit < units.length - 1; unit++) n /= 1024;
  return `${Number(n.toFixed(n < 10 ? 2 : n < 100 ? 1 : 0))} ${units[unit]}`;
}

// Neighbouring size classes differ by 16 bytes, which rounding would hide.
const blockSize = (n) => (n < 16384 && n % 1024 ? `${n} B` : bytes(n));

const count = (n) => n.toLocaleString("en");

const counted = (n, noun) => `${count(n)} ${noun}${n === 1 ? "" : "s"}`;

function percent(part, whole) {
  const share = whole ? (100 * part) / whole : 0;
  if (share > 0 && share < 1) return "<1%";
  return share > 99 && share < 100 ? ">99%" : `${Math.round(share)}%`;
}

const shellWord = (word) => (/^[\w@%+=:,./-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`);

