// Two ways to fold an address range into a picture WIDTH wide. In both, area is proportional to bytes.
//
// A layout has a `height`, a `caption`, `rectangles(offset, length)` as [x, y, width, height] each,
// and `offsetAt(x, y)`. Offsets pass 32 bits, so there is no bit arithmetic here.

const WIDTH = 1024;

const powerOfTwoAbove = (n) => 2 ** Math.ceil(Math.log2(Math.max(n, 1024)));

// Like lines of text.
function rowsLayout(rowBytes, rows, rowHeight) {
  return {
    height: rows * rowHeight,
    caption: `Addresses run left to right, ${bytes(rowBytes)} to a row.`,
    *rectangles(offset, length) {
      for (const end = offset + length; offset < end; ) {
        const column = offset % rowBytes;
        const piece = Math.min(end - offset, rowBytes - column);
        const y = Math.floor(offset / rowBytes) * rowHeight;
        yield [(column / rowBytes) * WIDTH, y, (piece / rowBytes) * WIDTH, rowHeight];
        offset += piece;
      }
    },
    offsetAt: (x, y) => (Math.floor(y / rowHeight) + x / WIDTH) * rowBytes,
  };
}

function inRows(total, zoom) {
  const unzoomed = powerOfTwoAbove(total / 32);
  const rowHeight = Math.min(32, Math.floor(440 / Math.ceil(total / unzoomed)));
  const rowBytes = unzoomed / zoom;
  return rowsLayout(rowBytes, Math.ceil(total / rowBytes), rowHeight);
}

// Square tiles, each halved left from right and then top from bottom, again and again. An aligned
// power of two is then one rectangle, and its buddy lies beside it.
function inHalves(total, zoom) {
  const side = 128;
  const across = WIDTH / side;
  const unzoomed = powerOfTwoAbove(total / (4 * across));
  const tileBytes = unzoomed / zoom;
  return {
    height: Math.ceil(total / tileBytes / across) * side,
    caption: `Squares of ${bytes(tileBytes)}, ${across} to a row, are halved again and again, so buddies lie side by side.`,
    *rectangles(offset, length) {
      for (const end = offset + length; offset < end; ) {
        const tile = Math.floor(offset / tileBytes);
        const box = [(tile % across) * side, Math.floor(tile / across) * side, side, side];
        let size = tileBytes;
        for (let axis = 0; offset % size || offset + size > end; axis = 1 - axis) {
          size /= 2;
          box[2 + axis] /= 2;
          if (offset % (2 * size) >= size) box[axis] += box[2 + axis];
        }
        yield box;
        offset += size;
      }
    },
    offsetAt(x, y) {
      let offset = (Math.floor(y / side) * across + Math.floor(x / side)) * tileBytes;
      const within = [(x % side) / side, (y % side) / side];
      for (let size = tileBytes / 2, axis = 0; size >= 1; size /= 2, axis = 1 - axis) {
        const half = Math.floor(2 * within[axis]);
        offset += half * size;
        within[axis] = 2 * within[axis] - half;
      }
      return offset;
    },
  };
}

