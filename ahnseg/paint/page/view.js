// Draws the picture, the labels, the objects and the strokes, at the current zoom.

import { pathsOf, strokeEdge } from "./outlines.js";

const MOST_ZOOM = 40;
const MARGIN = 12;
// From this zoom on, the picture's pixels are shown as squares.
const BLOCKY_ZOOM = 4;

export class View {
  opacity = 0.45;
  showsStrokes = true;
  showsDoubt = false;
  // What is being drawn, and the brush as {x, y} on the screen with its `size` in the image.
  stroke = null;
  cursor = null;
  // The two corners of a box that is being drawn, and the object in the making with its class.
  frame = null;
  proposal = null;
  label = 0;
  // An image's point (x, y) is shown at (left + x * zoom, top + y * zoom).
  zoom = 1;
  left = 0;
  top = 0;
  #sheet = {};
  #project = null;
  #image = null;
  #isFitted = true;
  #size = [0, 0];
  #layer = document.createElement("canvas");
  #nextDrawing = null;
  #paths = new WeakMap();

  // `moved()` follows each change of the zoom or the position.
  constructor(canvas, moved) {
    Object.assign(this, { canvas, moved });
    new ResizeObserver(() => this.#resize()).observe(canvas);
  }

  show(sheet, project) {
    this.#sheet = sheet;
    this.#project = project;
    if (sheet.image && sheet.image !== this.#image) {
      this.#image = sheet.image;
      this.#fit();
    }
    sheet.labels?.lookAt(this.visibleBox());
    this.redraw();
  }

  fit() {
    this.#fit();
    this.moved();
  }

  // The point (x, y) of the screen stays where it is.
  zoomBy(factor, x = this.canvas.clientWidth / 2, y = this.canvas.clientHeight / 2) {
    if (!this.#image) return;
    const zoom = Math.min(Math.max(this.zoom * factor, this.#fittingZoom() / 2), MOST_ZOOM);
    const growth = zoom / this.zoom - 1;
    this.zoom = zoom;
    this.panBy((this.left - x) * growth, (this.top - y) * growth);
  }

  panBy(across, down) {
    this.left += across;
    this.top += down;
    this.#isFitted = false;
    this.moved();
  }

  toImage(x, y) {
    const rounded = (value) => Math.floor((10 * value) / this.zoom) / 10;
    return [rounded(x - this.left), rounded(y - this.top)];
  }

  // The class that the result gives to the point under the cursor, if any.
  get pointedClass() {
    const { labels } = this.#sheet;
    if (!this.cursor || !labels) return undefined;
    const [x, y] = this.toImage(this.cursor.x, this.cursor.y).map(Math.floor);
    return this.#project.classes[labels.labelAt(x, y)];
  }

  redraw() {
    this.#nextDrawing ??= requestAnimationFrame(() => {
      this.#nextDrawing = null;
      this.#draw();
    });
  }

  #fit() {
    if (!this.#image) return;
    this.#isFitted = true;
    this.zoom = this.#fittingZoom();
    this.left = (this.canvas.clientWidth - this.#image.width * this.zoom) / 2;
    this.top = (this.canvas.clientHeight - this.#image.height * this.zoom) / 2;
  }

  #resize() {
    const [width, height] = this.#size;
    this.#size = [this.canvas.clientWidth, this.canvas.clientHeight];
    if (this.#isFitted) this.fit();
    else this.panBy((this.#size[0] - width) / 2, (this.#size[1] - height) / 2);
  }

  #fittingZoom() {
    const across = (this.canvas.clientWidth - 2 * MARGIN) / this.#image.width;
    const down = (this.canvas.clientHeight - 2 * MARGIN) / this.#image.height;
    return Math.max(Math.min(across, down), 1e-4);
  }

  visibleBox() {
    const [left, top] = this.toImage(0, 0);
    const [right, bottom] = this.toImage(this.canvas.clientWidth, this.canvas.clientHeight);
    return { left, top, right: right + 1, bottom: bottom + 1 };
  }

  #draw() {
    const context = this.#cleared(this.canvas);
    const { picture, labels } = this.#sheet;
    if (!picture || !this.canvas.width || !this.canvas.height) return;
    const place = (bitmap, box) => context.drawImage(bitmap, ...this.#onScreen(box));
    context.save();
    context.rect(...this.#onScreen({ left: 0, top: 0, right: this.#image.width, bottom: this.#image.height }));
    context.clip();
    context.imageSmoothingEnabled = this.zoom < BLOCKY_ZOOM;
    picture.draw(place, this.visibleBox(), this.zoom);
    if (labels) {
      context.globalAlpha = this.opacity;
      context.drawImage(this.#drawnLabels(labels), 0, 0);
      context.globalAlpha = 1;
      context.imageSmoothingEnabled = true;
      if (this.showsDoubt) labels.drawDoubt(place);
    }
    // A dark rim keeps a stroke visible on labels of its own colour.
    Object.assign(context, { shadowColor: "black", shadowBlur: 3 });
    context.drawImage(this.#drawnStrokes(), 0, 0);
    context.shadowBlur = 0;
    this.#drawObjects(this.#inImage(context), () => picture.draw(place, this.visibleBox(), this.zoom));
    context.restore();
    if (this.cursor?.size) drawCursor(context, this.cursor, this.zoom);
  }

  #inImage(context) {
    context.scale(devicePixelRatio, devicePixelRatio);
    context.transform(this.zoom, 0, 0, this.zoom, this.left, this.top);
    return context;
  }

  #drawObjects(context, drawPicture) {
    const { labels, pending, justKept } = this.#sheet;
    if (this.opacity) labels?.drawEdges(context, this.zoom);
    // An object that was kept stays in view until the result has caught up with it.
    const outlines = [...justKept, ...pending].filter((each) => each.runs).map((each) => [each, each.label]);
    if (this.proposal?.outline) outlines.push([this.proposal.outline, this.label]);
    for (const [outline, label] of outlines) {
      if (!this.#paths.has(outline)) this.#paths.set(outline, pathsOf(outline));
      const { area, edge } = this.#paths.get(outline);
      // The result is cleared under it, as two tints would mix to a colour of no class.
      context.save();
      context.clip(area);
      context.resetTransform();
      drawPicture();
      context.restore();
      context.fillStyle = `${this.#project.classes[label].color}70`;
      context.fill(area);
      strokeEdge(context, edge, this.zoom, outline === this.proposal?.outline);
    }
    const [left, top, right, bottom] = this.frame?.flat() ?? this.proposal?.box ?? [];
    const box = new Path2D();
    box.rect(left, top, right - left, bottom - top);
    context.setLineDash([6 / this.zoom, 8 / this.zoom]);
    strokeEdge(context, box, this.zoom);
    context.setLineDash([]);
    for (const point of this.proposal?.points ?? []) drawClick(context, point, this.zoom);
  }

  #cleared(canvas) {
    canvas.width = Math.round(this.canvas.clientWidth * devicePixelRatio);
    canvas.height = Math.round(this.canvas.clientHeight * devicePixelRatio);
    return canvas.getContext("2d");
  }

  // In whole pixels of the screen, so that no seam shows between tiles.
  #onScreen({ left, top, right, bottom }) {
    const across = (x) => Math.round((this.left + x * this.zoom) * devicePixelRatio);
    const down = (y) => Math.round((this.top + y * this.zoom) * devicePixelRatio);
    return [across(left), down(top), across(right) - across(left), down(bottom) - down(top)];
  }

  #drawnLabels(labels) {
    const context = this.#cleared(this.#layer);
    context.imageSmoothingEnabled = false;
    const replace = (bitmap, box) => {
      context.clearRect(...this.#onScreen(box));
      context.drawImage(bitmap, ...this.#onScreen(box));
    };
    labels.draw(replace, this.zoom, this.#project.classes.map((each) => each.color));
    return this.#layer;
  }

  // Strokes have a layer of their own, so that the eraser removes nothing else.
  #drawnStrokes() {
    const context = this.#inImage(this.#cleared(this.#layer));
    Object.assign(context, { lineCap: "round", lineJoin: "round", imageSmoothingEnabled: false });
    const { strokes, pending, labels } = this.#sheet;
    const stored = this.showsStrokes ? strokes.filter((each) => each.points) : [];
    // A plain stroke is seen in the labels, pixel for pixel. It and the objects hide what they cover.
    for (const stroke of stored) this.#drawStroke(context, stroke, stroke.plain);
    context.globalCompositeOperation = "destination-out";
    if (stored.length) labels?.drawObjects(context);
    for (const stroke of [...pending, this.stroke]) if (stroke?.points) this.#drawStroke(context, stroke, false);
    return this.#layer;
  }

  #drawStroke(context, { label, size, points }, erases) {
    const { classes, merge_table: mergeTable } = this.#project;
    const colour = label === null ? "white" : classes[mergeTable[label]]?.color;
    if (!colour) return;
    context.globalCompositeOperation = label === null || erases ? "destination-out" : "source-over";
    Object.assign(context, { strokeStyle: colour, lineWidth: size });
    // As the server does, the brush is put on whole pixels.
    const centred = points.map((point) => point.map((value) => Math.floor(value) + (size % 2 ? 0.5 : 1)));
    context.beginPath();
    context.moveTo(centred[0][0] + 0.01, centred[0][1]); // so that one point makes a dot
    for (const [x, y] of centred) context.lineTo(x, y);
    context.stroke();
  }
}

// A green dot with a plus, or a red one with a minus.
function drawClick(context, [x, y, isInside], zoom) {
  const [dot, sign, arm] = [new Path2D(), new Path2D(), 3.5 / zoom];
  dot.arc(x, y, 2 * arm, 0, 2 * Math.PI);
  sign.rect(x - arm, y - arm / 4, 2 * arm, arm / 2);
  if (isInside) sign.rect(x - arm / 4, y - arm, arm / 2, 2 * arm);
  context.fillStyle = isInside ? "#1d7f45" : "#c62828";
  context.fill(dot);
  strokeEdge(context, dot, zoom);
  context.fillStyle = "white";
  context.fill(sign);
}

function drawCursor(context, { x, y, size }, zoom) {
  context.scale(devicePixelRatio, devicePixelRatio);
  for (const [colour, width] of [["black", 3], ["white", 1]]) {
    context.beginPath();
    context.arc(x, y, (size * zoom) / 2, 0, 2 * Math.PI);
    Object.assign(context, { strokeStyle: colour, lineWidth: width });
    context.stroke();
  }
}
