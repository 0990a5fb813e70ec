// The image as it is shown: an overview, and sharper tiles where the view is zoomed in.

import * as server from "./server.js";
import { Fetcher, stepFor, tilesIn } from "./tiles.js";

const MOST_TILES_KEPT = 200;

export class Picture {
  #tiles = new Map();
  #seen = [];

  static async open(sheet, look, changed) {
    return new Picture(sheet, look, await server.picture(sheet, look), changed);
  }

  constructor(sheet, look, overview, changed) {
    Object.assign(this, { image: sheet.image, overview });
    const fetch = async ({ key, step, row, column }) => {
      this.#tiles.set(key, await server.picture(sheet, { ...look, step, row, column }));
      const [oldest] = this.#tiles.keys();
      if (this.#tiles.size > MOST_TILES_KEPT) this.#tiles.delete(oldest);
    };
    this.fetcher = new Fetcher(() => this.#missing(), fetch, changed);
  }

  get isSharp() {
    return this.#missing().length === 0;
  }

  #missing() {
    return this.#seen.filter((tile) => !this.#tiles.has(tile.key));
  }

  // `place(bitmap, box)` draws a bitmap over a box of the image.
  draw(place, box, zoom) {
    const { width, height, pictureTile } = this.image;
    const step = stepFor(zoom);
    place(this.overview, { left: 0, top: 0, right: width, bottom: height });
    const isOverviewEnough = this.overview.width >= Math.min(width, width * zoom * devicePixelRatio);
    const tiles = isOverviewEnough ? [] : tilesIn(box, pictureTile * step, this.image);
    this.#seen = tiles.map((tile) => ({ ...tile, step }));
    for (const tile of tiles) if (this.#tiles.has(tile.key)) place(this.#tiles.get(tile.key), tile);
    this.fetcher.run();
  }
}
