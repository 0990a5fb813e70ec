// Draws the photo, the overlay and the strokes, at the current zoom.

const MOST_ZOOM = 40;
const MARGIN = 12;

export class View {
  opacity = 0.45;
  // What is being drawn, and the brush's outline as {x, y, size} on the screen.
  stroke = null;
  cursor = null;
  // A photo's point (x, y) is shown at (left + x * zoom, top + y * zoom).
  zoom = 1;
  left = 0;
  top = 0;
  #photo = null;
  #classes = [];
  #fitted = null;
  #coloured = { overlay: null, colours: "", canvas: document.createElement("canvas") };
  #strokeLayer = document.createElement("canvas");
  #frame = null;

  constructor(canvas) {
    this.canvas = canvas;
    new ResizeObserver(() => this.fit()).observe(canvas);
  }

  show(photo, classes) {
    this.#photo = photo;
    this.#classes = classes;
    if (photo.picture !== this.#fitted) this.fit();
    this.redraw();
  }

  fit() {
    this.#fitted = this.#photo?.picture;
    if (!this.#fitted) return;
    this.zoom = this.#fittingZoom();
    this.left = (this.canvas.clientWidth - this.#fitted.width * this.zoom) / 2;
    this.top = (this.canvas.clientHeight - this.#fitted.height * this.zoom) / 2;
    this.redraw();
  }

  // The point (x, y) of the screen stays where it is.
  zoomBy(factor, x = this.canvas.clientWidth / 2, y = this.canvas.clientHeight / 2) {
    if (!this.#fitted) return;
    const zoom = Math.min(Math.max(this.zoom * factor, this.#fittingZoom() / 2), MOST_ZOOM);
    this.left = x - ((x - this.left) * zoom) / this.zoom;
    this.top = y - ((y - this.top) * zoom) / this.zoom;
    this.zoom = zoom;
    this.redraw();
  }

  panBy(across, down) {
    this.left += across;
    this.top += down;
    this.redraw();
  }

  toPhoto(x, y) {
    const rounded = (value) => Math.round((10 * value) / this.zoom) / 10;
    return [rounded(x - this.left), rounded(y - this.top)];
  }

  // The class that the result gives to the point under the cursor, if any.
  get pointedClass() {
    const { picture, overlay } = this.#photo ?? {};
    if (!this.cursor || !overlay) return undefined;
    const [x, y] = this.toPhoto(this.cursor.x, this.cursor.y);
    if (x < 0 || x >= picture.width) return undefined;
    const column = Math.floor((x * overlay.width) / picture.width);
    const row = Math.floor((y * overlay.height) / picture.height);
    return this.#classes[overlay.labels[row * overlay.width + column]];
  }

  redraw() {
    this.#frame ??= requestAnimationFrame(() => {
      this.#frame = null;
      this.#draw();
    });
  }

  #fittingZoom() {
    const across = (this.canvas.clientWidth - 2 * MARGIN) / this.#fitted.width;
    const down = (this.canvas.clientHeight - 2 * MARGIN) / this.#fitted.height;
    return Math.max(Math.min(across, down), 1e-4);
  }

  #draw() {
    const context = this.#cleared(this.canvas);
    const { picture, overlay } = this.#photo ?? {};
    if (!picture || !this.canvas.width || !this.canvas.height) return;
    context.save();
    this.#enterPhoto(context);
    context.imageSmoothingEnabled = this.zoom < 4;
    context.drawImage(picture.image, 0, 0, picture.width, picture.height);
    if (overlay) {
      context.globalAlpha = this.opacity;
      context.drawImage(this.#colouredOverlay(overlay), 0, 0, picture.width, picture.height);
    }
    context.restore();
    // A dark rim keeps a stroke visible on an overlay of its own colour.
    context.save();
    context.shadowColor = "black";
    context.shadowBlur = 3;
    context.drawImage(this.#drawnStrokes(), 0, 0);
    context.restore();
    if (this.cursor) drawCursor(context, this.cursor);
  }

  #cleared(canvas) {
    canvas.width = Math.round(this.canvas.clientWidth * devicePixelRatio);
    canvas.height = Math.round(this.canvas.clientHeight * devicePixelRatio);
    return canvas.getContext("2d");
  }

  // From here on the context takes the photo's coordinates, and draws nothing outside it.
  #enterPhoto(context) {
    context.scale(devicePixelRatio, devicePixelRatio);
    context.transform(this.zoom, 0, 0, this.zoom, this.left, this.top);
    context.rect(0, 0, this.#photo.picture.width, this.#photo.picture.height);
    context.clip();
  }

  // Strokes have a layer of their own, so that the eraser removes nothing else.
  #drawnStrokes() {
    const context = this.#cleared(this.#strokeLayer);
    this.#enterPhoto(context);
    context.lineCap = context.lineJoin = "round";
    const strokes = [...this.#photo.strokes, ...this.#photo.pending];
    if (this.stroke) strokes.push(this.stroke);
    for (const { label, size, points } of strokes) {
      context.globalCompositeOperation = label === null ? "destination-out" : "source-over";
      context.strokeStyle = this.#classes[label]?.color ?? "white";
      context.lineWidth = size;
      context.beginPath();
      context.moveTo(points[0][0] + 0.01, points[0][1]); // so that one point makes a dot
      for (const [x, y] of points) context.lineTo(x, y);
      context.stroke();
    }
    return this.#strokeLayer;
  }

  #colouredOverlay(overlay) {
    const colours = this.#classes.map((each) => each.color);
    const { canvas, ...made } = this.#coloured;
    if (made.overlay !== overlay || made.colours !== colours.join()) {
      Object.assign(canvas, { width: overlay.width, height: overlay.height });
      canvas.getContext("2d").putImageData(colouredLabels(overlay, colours), 0, 0);
      this.#coloured = { overlay, colours: colours.join(), canvas };
    }
    return canvas;
  }
}

// Labels that are no class stay transparent.
function colouredLabels({ labels, width, height }, colours) {
  const table = new Uint8Array(256 * 4);
  colours.forEach((colour, label) => {
    const channels = [1, 3, 5].map((start) => parseInt(colour.slice(start, start + 2), 16));
    table.set([...channels, 255], 4 * label);
  });
  const image = new ImageData(width, height);
  const [pixels, words] = [new Uint32Array(image.data.buffer), new Uint32Array(table.buffer)];
  for (let pixel = 0; pixel < labels.length; pixel += 1) pixels[pixel] = words[labels[pixel]];
  return image;
}

function drawCursor(context, { x, y, size }) {
  context.scale(devicePixelRatio, devicePixelRatio);
  for (const [colour, width] of [["black", 3], ["white", 1]]) {
    context.beginPath();
    context.arc(x, y, size / 2, 0, 2 * Math.PI);
    Object.assign(context, { strokeStyle: colour, lineWidth: width });
    context.stroke();
  }
}
