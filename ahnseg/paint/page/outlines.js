// The shapes of objects, as paths in the image's pixels.

// The bits of a tile's edges, as paint/objects.py sets them.
const AT_LEFT = 1;
const AT_TOP = 2;
export const IN_OBJECT = 4;

// The `area` and the `edge` of one outline, whose runs go down the columns of its box.
export function pathsOf(outline) {
  const [left, top, width, height] = outline.box;
  const ends = Array.from({ length: width + 1 }, () => []);
  let start = 0;
  outline.runs.forEach((length, number) => {
    const end = start + length;
    for (let x = Math.floor(start / height); number % 2 && x * height < end; x += 1) {
      ends[x].push(top + Math.max(start - x * height, 0), top + Math.min(end - x * height, height));
    }
    start = end;
  });
  const [area, edge] = [new Path2D(), new Path2D()];
  ends.forEach((own, x) => {
    for (let n = 0; n < own.length; n += 2) area.rect(left + x, own[n], 1, own[n + 1] - own[n]);
    for (const y of own) addLine(edge, left + x, y, 1, 0);
    // Between two columns, the edge runs where just one of them is inside.
    const both = [...own, ...(ends[x - 1] ?? [])].sort((a, b) => a - b);
    for (let n = 0; n < both.length; n += 2) {
      if (both[n + 1] > both[n]) addLine(edge, left + x, both[n], 0, both[n + 1] - both[n]);
    }
  });
  return { area, edge };
}

// The edges of all the objects in a tile.
export function pathOfEdges({ edges, width }, { left, top }) {
  const path = new Path2D();
  edges.forEach((bits, pixel) => {
    if (bits & AT_LEFT) addLine(path, left + (pixel % width), top + Math.floor(pixel / width), 0, 1);
    if (bits & AT_TOP) addLine(path, left + (pixel % width), top + Math.floor(pixel / width), 1, 0);
  });
  return path;
}

// The same as a bitmap with a pixel for each square of `step`, which is far quicker to draw.
export function bitmapOfEdges({ edges, width, height }, step) {
  const image = new ImageData(Math.ceil(width / step), Math.ceil(height / step));
  const pixels = new Uint32Array(image.data.buffer);
  edges.forEach((bits, pixel) => {
    if (!(bits & (AT_LEFT | AT_TOP))) return;
    pixels[Math.floor(pixel / width / step) * image.width + Math.floor((pixel % width) / step)] = 0xffffffff;
  });
  const canvas = new OffscreenCanvas(image.width, image.height);
  canvas.getContext("2d").putImageData(image, 0, 0);
  return canvas;
}

// A bright line with a dark rim shows on any picture. That of an object in the making stands out.
export function strokeEdge(context, path, zoom, isProposed = false) {
  const lines = isProposed ? [["black", 4.5], ["#ffe600", 2.5]] : [["#000000a0", 3], ["white", 1.4]];
  for (const [strokeStyle, width] of lines) {
    Object.assign(context, { strokeStyle, lineWidth: width / zoom, lineCap: "square" });
    context.stroke(path);
  }
}

function addLine(path, x, y, across, down) {
  path.moveTo(x, y);
  path.lineTo(x + across, y + down);
}
