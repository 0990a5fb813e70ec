// Square tiles over an image, and the fetching of a few at a time.

const AT_ONCE = 2;

// Those that meet a `box` of the image, from its middle outwards.
export function tilesIn(box, side, { width, height }) {
  const tiles = [];
  const first = (start) => Math.floor(Math.max(start, 0) / side);
  for (let row = first(box.top); row * side < Math.min(box.bottom, height); row += 1) {
    for (let column = first(box.left); column * side < Math.min(box.right, width); column += 1) {
      const [left, top] = [column * side, row * side];
      const [right, bottom] = [Math.min(left + side, width), Math.min(top + side, height)];
      tiles.push({ key: `${side}/${row}/${column}`, row, column, left, top, right, bottom });
    }
  }
  const away = ({ left, top }) =>
    Math.hypot(2 * left + side - box.left - box.right, 2 * top + side - box.top - box.bottom);
  return tiles.sort((a, b) => away(a) - away(b));
}

// A power of two: how many of the image's pixels may share one of the screen's.
export function stepFor(zoom) {
  return 2 ** Math.max(Math.floor(-Math.log2(zoom * devicePixelRatio)), 0);
}

export class Fetcher {
  #underWay = new Set();
  #hasFailed = false;

  // `wanted()` lists the missing tiles, most urgent first. `done(error)` follows each `fetch(tile)`.
  constructor(wanted, fetch, done) {
    Object.assign(this, { wanted, fetch, done });
  }

  // Call it when the wanted tiles may have changed.
  run() {
    if (this.#hasFailed || this.#underWay.size === AT_ONCE) return;
    const waiting = this.wanted().filter((tile) => !this.#underWay.has(tile.key));
    for (const tile of waiting.slice(0, AT_ONCE - this.#underWay.size)) this.#start(tile);
  }

  async #start(tile) {
    this.#underWay.add(tile.key);
    let failure;
    try {
      await this.fetch(tile);
    } catch (error) {
      failure = error;
      this.#hasFailed = true;
    }
    this.#underWay.delete(tile.key);
    this.done(failure);
    this.run();
  }
}
