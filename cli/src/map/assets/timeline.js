// The totals over time: what the heap holds as stacked areas, and the resident set as a line.

// A point or a snapshot as [bytes, colour name, label] each. The first three are the heap's.
function shares({ totals, resident }) {
  return [
    [totals.in_use, "in-use", "in use"],
    [totals.free_blocks, "free-blocks", "fragmentation"],
    [totals.cached + totals.free_pages, "cached", "kept for reuse"],
    [Math.max(rssOf(resident) - resident.heap - totals.metadata, 0), "files", "outside the heap"],
  ];
}

const rssOf = (resident) => (resident.anonymous ?? resident.heap) + (resident.files ?? 0);

function drawTimeline(points, markedMs) {
  byId("history").hidden = points.length < 2;
  if (points.length < 2) return;
  const [canvas, height, left, floor, top] = [byId("timeline"), 190, 70, 168, 8];
  [canvas.width, canvas.height] = [2 * WIDTH, 2 * height];
  const pen = canvas.getContext("2d");
  pen.scale(2, 2);
  const stacked = (point, layers) => shares(point).slice(0, layers).reduce((sum, [size]) => sum + size, 0);
  const most = points.reduce((most, point) => Math.max(most, stacked(point, 4), rssOf(point.resident)), 1);
  const step = powerOfTwoAbove(most / 5);
  const [start, end] = [points[0].elapsed_ms, points.at(-1).elapsed_ms];
  const x = (ms) => left + ((WIDTH - left - 1) * (ms - start)) / (end - start || 1);
  const y = (size) => floor - ((floor - top) * size) / most;
  const trace = (size) => {
    pen.beginPath();
    for (const point of points) pen.lineTo(x(point.elapsed_ms), y(size(point)));
  };

  pen.font = "12px system-ui, sans-serif";
  pen.textAlign = "right";
  for (let size = 0; size <= most; size += step) {
    pen.fillStyle = themeColour("rule");
    pen.fillRect(left, y(size), WIDTH, 1);
    pen.fillStyle = themeColour("faint");
    pen.fillText(bytes(size), left - 8, y(size) + 4);
  }
  for (const [along, align] of [[0, "left"], [0.5, "center"], [1, "right"]]) {
    pen.textAlign = align;
    pen.fillText(duration(start + along * (end - start)), x(start + along * (end - start)), height - 5);
  }
  for (let layers = 4; layers > 0; layers--) {
    trace((point) => stacked(point, layers));
    pen.lineTo(x(end), floor);
    pen.lineTo(left, floor);
    pen.fillStyle = themeColour(shares(points[0])[layers - 1][1]);
    pen.fill();
  }
  pen.strokeStyle = pen.fillStyle = themeColour("ink");
  trace((point) => rssOf(point.resident));
  pen.stroke();
  if (markedMs >= start) pen.fillRect(x(Math.min(markedMs, end)) - 0.5, top, 1, floor - top);

  canvas.onpointermove = canvas.onpointerdown = (event) => {
    const frame = canvas.getBoundingClientRect();
    const away = (point) => Math.abs(x(point.elapsed_ms) - ((event.clientX - frame.left) * WIDTH) / frame.width);
    const point = points.reduce((nearest, other) => (away(other) < away(nearest) ? other : nearest));
    const parts = shares(point).map(([size, , label]) => `${bytes(size)} ${label}`);
    showTip([`${duration(point.elapsed_ms)} in: ${bytes(rssOf(point.resident))} resident`, ...parts], event);
  };
  canvas.onpointerleave = () => showTip();
}

