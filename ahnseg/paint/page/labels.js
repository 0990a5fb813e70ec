// One result: a quick preview, and the tiles of final labels that replace it.

import { IN_OBJECT, bitmapOfEdges, pathOfEdges, strokeEdge } from "./outlines.js";
import * as server from "./server.js";
import { Fetcher, stepFor, tilesIn } from "./tiles.js";

const NO_CLASS = 255;
const DARKEST = 0.7;
const OPAQUE_IN_OBJECTS = new Uint8Array(256 * 4).map((_, place) => ((place >> 2) & IN_OBJECT ? 255 : 0));

export class Labels {
  // By a tile's key: its labels, and whether they are final or only stand in until then.
  #tiles = new Map();
  #all;
  #seen = [];
  #shares = null;
  #isWanted = true;

  // The `preview` has a label for each square of `step` pixels. `changed(error)` follows each tile.
  constructor(image, preview, earlier, changed) {
    Object.assign(this, { image, preview, changed });
    const whole = { left: 0, top: 0, right: image.width, bottom: image.height };
    this.#all = tilesIn(whole, image.labelTile, image);
    if (earlier) this.#standIn(earlier);
    this.fetcher = new Fetcher(() => this.#missing(), (tile) => this.#fetch(tile), changed);
  }

  stop() {
    this.#isWanted = false;
  }

  // The share of the visible tiles that are final.
  get progress() {
    const final = this.#seen.filter((tile) => this.#isFinal(tile));
    return this.#seen.length ? final.length / this.#seen.length : 1;
  }

  get isWhole() {
    return this.#all.every((tile) => this.#isFinal(tile));
  }

  // By label, of the pixels that have a class. They are the preview's until every tile is final.
  get shares() {
    const { isWhole } = this;
    if (this.#shares?.isWhole !== isWhole) {
      const counts = new Float64Array(NO_CLASS + 1);
      for (const { labels } of isWhole ? this.#tiles.values() : [this.preview]) {
        for (let pixel = 0; pixel < labels.length; pixel += 1) counts[labels[pixel]] += 1;
      }
      const total = counts.reduce((sum, count) => sum + count) - counts[NO_CLASS];
      this.#shares = { isWhole, values: counts.map((count) => count / Math.max(total, 1)) };
    }
    return this.#shares.values;
  }

  labelAt(x, y) {
    const tile = this.#tileAt(x, y);
    if (!tile) return NO_CLASS;
    const own = this.#tiles.get(tile.key);
    return own ? own.labels[(y - tile.top) * own.width + x - tile.left] : this.#previewAt(x, y);
  }

  // While the tiles are on their way, any pixel of a result that has objects may hold one.
  hasObjectAt(x, y) {
    const tile = this.#tileAt(x, y);
    if (!tile) return false;
    if (!this.#isFinal(tile)) return this.preview.objects > 0;
    const { edges, width } = this.#tiles.get(tile.key);
    return Boolean(edges?.[(y - tile.top) * width + x - tile.left] & IN_OBJECT);
  }

  lookAt(box) {
    this.#seen = tilesIn(box, this.image.labelTile, this.image);
    this.fetcher.run();
  }

  // `place(bitmap, box)` puts a bitmap in the place of what is in a box of the image.
  draw(place, zoom, colours) {
    place(coloured(this.preview, colours, 1), this.#previewBox());
    for (const tile of this.#seen) {
      const own = this.#tiles.get(tile.key);
      if (own) place(coloured(own, colours, stepFor(zoom)), tile);
    }
  }

  // The `context` draws in the image's pixels.
  drawEdges(context, zoom) {
    const step = stepFor(zoom);
    for (const [tile, own] of this.#seenWithObjects()) {
      if (step === 1) {
        strokeEdge(context, (own.path ??= pathOfEdges(own, tile)), zoom);
      } else {
        if (own.coarse?.step !== step) own.coarse = { step, bitmap: bitmapOfEdges(own, step) };
        context.drawImage(own.coarse.bitmap, tile.left, tile.top, own.width, own.height);
      }
    }
  }

  // Fills the objects' pixels, with such a context.
  drawObjects(context) {
    for (const [tile, own] of this.#seenWithObjects()) {
      own.filled ??= painted({ ...own, labels: own.edges }, OPAQUE_IN_OBJECTS, 1);
      context.drawImage(own.filled, tile.left, tile.top);
    }
  }

  #seenWithObjects() {
    return this.#seen.map((tile) => [tile, this.#tiles.get(tile.key)]).filter(([, own]) => own?.edges);
  }

  // A veil that is darkest where the result is surest. It is fetched when it is first drawn.
  drawDoubt(place) {
    if (this.veil) place(this.veil, this.#previewBox());
    this.veilRequest ??= server.doubt(this.preview.result).then((doubt) => {
      if (doubt.outdated) return;
      const table = new Uint8Array(256 * 4);
      for (let level = 0; level < 256; level += 1) table[4 * level + 3] = DARKEST * (255 - level);
      this.veil = painted(doubt, table, 1);
    }).then(() => this.changed(), this.changed);
  }

  // There is none beside the image.
  #tileAt(x, y) {
    if (x < 0 || y < 0 || x >= this.image.width || y >= this.image.height) return undefined;
    return tilesIn({ left: x, top: y, right: x + 1, bottom: y + 1 }, this.image.labelTile, this.image)[0];
  }

  #previewBox() {
    const { width, height, step } = this.preview;
    return { left: 0, top: 0, right: width * step, bottom: height * step };
  }

  #previewAt(x, y) {
    const { labels, width, step } = this.preview;
    return labels[Math.floor(y / step) * width + Math.floor(x / step)];
  }

  #isFinal(tile) {
    return this.#tiles.get(tile.key)?.isFinal;
  }

  #missing() {
    if (!this.#isWanted) return [];
    const inOrder = new Map([...this.#seen, ...this.#all].map((tile) => [tile.key, tile]));
    return [...inOrder.values()].filter((tile) => !this.#isFinal(tile));
  }

  async #fetch(tile) {
    this.#tiles.set(tile.key, { ...(await server.tile(this.preview.result, tile)), isFinal: true });
  }

  // The detail on the screen stays wherever the preview is the same, so a stroke blurs little.
  #standIn(earlier) {
    const { step } = this.preview;
    for (const tile of earlier.#seen.filter(({ key }) => earlier.#tiles.has(key))) {
      const { labels, edges, width, height } = earlier.#tiles.get(tile.key);
      for (let y = tile.top; y < tile.bottom; y += 1) {
        for (let x = tile.left - (tile.left % step); x < tile.right; x += step) {
          const label = this.#previewAt(x, y);
          if (label === earlier.#previewAt(x, y)) continue;
          const start = (y - tile.top) * width - tile.left;
          labels.fill(label, start + Math.max(x, tile.left), start + Math.min(x + step, tile.right));
        }
      }
      this.#tiles.set(tile.key, { labels, edges, width, height, isFinal: false });
    }
  }
}

// A canvas of every `step`-th label, which is kept with them. What has no class is transparent.
function coloured(part, colours, step) {
  const key = `${step} ${colours}`;
  if (part.colouring?.key !== key) {
    const table = new Uint8Array(256 * 4);
    colours.forEach((colour, label) => {
      const channels = [1, 3, 5].map((start) => parseInt(colour.slice(start, start + 2), 16));
      table.set([...channels, 255], 4 * label);
    });
    part.colouring = { key, canvas: painted(part, table, step) };
  }
  return part.colouring.canvas;
}

// The `table` has red, green, blue and alpha for each value.
function painted({ labels, width, height }, table, step) {
  const image = new ImageData(Math.ceil(width / step), Math.ceil(height / step));
  const [pixels, words] = [new Uint32Array(image.data.buffer), new Uint32Array(table.buffer)];
  let pixel = 0;
  for (let y = 0; y < height; y += step) {
    for (let x = 0; x < width; x += step) pixels[pixel++] = words[labels[y * width + x]];
  }
  const canvas = new OffscreenCanvas(image.width, image.height);
  canvas.getContext("2d").putImageData(image, 0, 0);
  return canvas;
}
