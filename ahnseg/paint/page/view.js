// Draws the picture, the labels and the strokes, at the current zoom.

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
  #frame = null;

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
    sheet.labels?.lookAt(this.#visibleBox());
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
    this.#frame ??= requestAnimationFrame(() => {
      this.#frame = null;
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

  #visibleBox() {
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
    picture.draw(place, this.#visibleBox(), this.zoom);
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
    context.restore();
    if (this.cursor) drawCursor(context, this.cursor, this.zoom);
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
    const context = this.#cleared(this.#layer);
    context.scale(devicePixelRatio, devicePixelRatio);
    context.transform(this.zoom, 0, 0, this.zoom, this.left, this.top);
    context.lineCap = context.lineJoin = "round";
    const { classes, merge_table: mergeTable } = this.#project;
    // A plain stroke is seen in the labels, pixel for pixel, and would only hide them.
    const stored = this.showsStrokes ? this.#sheet.strokes.filter((each) => !each.plain) : [];
    for (const { label, size, points } of [...stored, ...this.#sheet.pending, this.stroke].filter(Boolean)) {
      const colour = label === null ? "white" : classes[mergeTable[label]]?.color;
      if (!colour) continue;
      context.globalCompositeOperation = label === null ? "destination-out" : "source-over";
      Object.assign(context, { strokeStyle: colour, lineWidth: size });
      // As the server does, the brush is put on whole pixels.
      const centred = points.map((point) => point.map((value) => Math.floor(value) + (size % 2 ? 0.5 : 1)));
      context.beginPath();
      context.moveTo(centred[0][0] + 0.01, centred[0][1]); // so that one point makes a dot
      for (const [x, y] of centred) context.lineTo(x, y);
      context.stroke();
    }
    return this.#layer;
  }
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
