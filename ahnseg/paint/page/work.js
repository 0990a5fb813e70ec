// The page's copy of the work, kept in step with the server.
// Changes are sent one at a time, in order, and each names the revision that this tab has seen.

import { Labels } from "./labels.js";
import { Picture } from "./picture.js";
import * as server from "./server.js";

const HEARTBEAT_MILLISECONDS = 1000;

export class Work {
  // The open photo or slice: its image, picture, strokes, revision, state and labels.
  sheet = null;
  // What went wrong last. It is cleared by the next thing that succeeds.
  message = null;
  // Why the server cannot be reached. Nothing can be changed until it can.
  outage = null;
  unsaved = 0;
  accepting = false;
  #queue = Promise.resolve();
  #isOpening = false;

  // `changed()` follows every change. `lookFor(image)` gives the bands and the contrast to show.
  constructor(project, changed, lookFor) {
    Object.assign(this, { project, changed, lookFor });
    setInterval(() => document.hidden || this.#checkConnection(), HEARTBEAT_MILLISECONDS);
  }

  // Until the first answer to the latest change is on the screen.
  get busy() {
    return this.unsaved > 0 || this.sheet.loading || this.sheet.computing;
  }

  get canChange() {
    return !this.outage && !this.accepting && !this.sheet.loading && Boolean(this.sheet.picture);
  }

  tell(message) {
    this.message = message;
    this.changed();
  }

  open(photo, slice = 0) {
    const before = this.sheet?.photo === photo ? this.sheet : {};
    if (!this.project.photos[photo] || slice < 0 || slice >= before.image?.slices) return;
    this.sheet?.labels?.stop();
    // The slice before stays in view meanwhile, so that moving through a stack does not flash.
    const { image, picture, sliceStates } = before.picture && !before.isReplaced ? before : {};
    this.sheet = { photo, slice, image, picture, sliceStates, strokes: [], pending: [], justKept: [], loading: true };
    this.tell(null);
    this.#loadLatest();
  }

  async showLook() {
    const { sheet } = this;
    if (!sheet.image) return;
    const look = this.lookFor(sheet.image);
    sheet.look = look;
    try {
      const picture = await Picture.open(sheet, look, (error) => this.#afterTile(sheet, error));
      if (sheet.look === look) sheet.picture = picture;
    } catch (error) {
      this.#report(sheet, error);
    }
    this.changed();
  }

  // The `edit` is a stroke, an outline or a removal. It may be a promise of one, or of nothing.
  paint(edit) {
    const { sheet } = this;
    sheet.pending.push(edit);
    return this.#send(async () => {
      const stroke = await edit;
      if (!stroke) return;
      const stored = await this.#post(server.sheetPath(sheet, "/paint"), sheet, { stroke });
      if (!stored.replaced) this.message = stored.outdated ? "Another tab changed this image. Its strokes are shown too." : null;
      sheet.justKept = stroke.runs ? [...sheet.justKept, stroke] : [];
      this.#adopt(sheet, stored);
    }, () => {
      sheet.pending.shift();
      this.#compute(sheet);
    });
  }

  // The action is "undo", "redo", "accept", "withdraw" or "clear". It resolves to whether it was done.
  act(action, body = {}) {
    const { sheet } = this;
    return this.#send(async () => {
      const stored = await this.#post(server.sheetPath(sheet, `/${action}`), sheet, body);
      const refusal = "Another tab changed this result, so nothing was done. Look, and try again.";
      if (!stored.replaced) this.message = stored.outdated ? refusal : null;
      sheet.justKept = [];
      this.#adopt(sheet, stored);
      return !stored.outdated;
    }, () => this.#compute(sheet));
  }

  async accept() {
    const { sheet } = this;
    this.accepting = true;
    const done = await this.act("accept", { result: sheet.labels.preview.result });
    this.accepting = false;
    if (done && sheet === this.sheet) {
      if (sheet.slice + 1 < sheet.image.slices) this.open(sheet.photo, sheet.slice + 1);
      else this.open(sheet.photo + 1);
    }
    this.changed();
  }

  // `edit(classes)` changes a copy of the latest classes. If this resolves to false, the `message` says why.
  editClasses(edit) {
    return this.#send(async () => {
      const classes = structuredClone(this.project.classes);
      edit(classes);
      const { outdated, ...stored } = await this.#post("classes", this.project, { classes });
      Object.assign(this.project, stored);
      if (outdated) throw new Error("Another tab changed the classes. Look, and try again.");
      this.message = null;
      // A removed class's strokes no longer count.
      this.project = await server.read("project");
      this.#adopt(this.sheet, await server.read(server.sheetPath(this.sheet)));
      return true;
    }, () => this.#compute(this.sheet));
  }

  // Takes up what other tabs have done.
  refresh() {
    const { sheet } = this;
    return this.#enqueue(async () => {
      this.project = await server.read("project");
      const stored = await server.read(server.sheetPath(sheet));
      if (!sheet.loading && stored.revision !== sheet.revision) {
        this.message = "Another tab changed this image. This is how it stands now.";
        this.#adopt(sheet, stored);
      }
      this.#followEdition(sheet, stored.edition);
    }, () => this.#compute(sheet));
  }

  // One sheet is loaded at a time, so that dragging through a stack skips the slices between.
  async #loadLatest() {
    if (this.#isOpening) return;
    this.#isOpening = true;
    while (this.sheet.loading) await this.#load(this.sheet);
    this.#isOpening = false;
    this.#compute(this.sheet);
  }

  async #load(sheet) {
    await this.#queue;
    try {
      const stored = await server.read(server.sheetPath(sheet));
      if (sheet.image?.edition !== stored.edition) sheet.image = undefined;
      this.#adopt(sheet, stored);
      sheet.image ??= await server.read(server.sheetPath(sheet, "/image"));
      if (sheet === this.sheet) await this.showLook();
    } catch (error) {
      Object.assign(sheet, { image: null, picture: null });
      if (!(error instanceof server.Unreachable)) this.project.photos[sheet.photo].state = "damaged";
      this.#report(sheet, error);
    }
    sheet.loading = false;
    this.changed();
  }

  #adopt(sheet, { revision, edition, state, photoState, sliceStates, strokes, settled, canUndo, canRedo }) {
    Object.assign(sheet, { revision, state, sliceStates, canUndo, canRedo, strokes: strokes.slice(settled) });
    this.project.photos[sheet.photo].state = photoState;
    this.#followEdition(sheet, edition);
  }

  // Once an image's file has been overwritten, the server takes no work on the earlier picture.
  #followEdition(sheet, edition) {
    if (sheet !== this.sheet || !sheet.image || sheet.image.edition === edition) return;
    sheet.isReplaced = true;
    this.open(sheet.photo, 0);
    this.tell("This image's file has changed, so nothing was stored for it. This is the new image.");
  }

  #report(sheet, error) {
    if (error instanceof server.Unreachable) this.outage = error.message;
    else if (sheet === this.sheet) this.message = error.message;
  }

  #send(step, afterwards) {
    this.unsaved += 1;
    this.sheet.labels?.stop();
    this.changed();
    return this.#enqueue(step, () => {
      this.unsaved -= 1;
      afterwards();
    });
  }

  #enqueue(step, afterwards) {
    this.#queue = this.#queue.then(async () => {
      try {
        return await step();
      } catch (error) {
        if (error instanceof server.Unreachable) this.outage = error.message;
        else this.message = `Not done: ${error.message}`;
        return false;
      } finally {
        afterwards();
        this.changed();
      }
    });
    return this.#queue;
  }

  // A lost connection, as to an SSH tunnel, may come back. So the change is kept and tried again.
  async #post(path, { revision, image }, body) {
    for (;;) {
      try {
        return await server.change(path, { revision, edition: image?.edition, ...body });
      } catch (error) {
        if (!(error instanceof server.Unreachable)) throw error;
        this.outage = error.message;
        this.changed();
        await new Promise((resolve) => setTimeout(resolve, HEARTBEAT_MILLISECONDS));
      }
    }
  }

  async #checkConnection() {
    const before = this.outage;
    this.outage = await server.read("alive").then(() => null, (error) => error.message);
    if (before && !this.outage) this.open(this.sheet.photo, this.sheet.slice);
    else if (before !== this.outage) this.changed();
  }

  // One request is under way at a time. A change meanwhile calls for another.
  async #compute(sheet) {
    sheet.needsResult = true;
    if (sheet.computing || sheet.loading || !sheet.picture) return;
    sheet.computing = true;
    this.changed();
    try {
      while (sheet === this.sheet && sheet.needsResult) await this.#fetchPreview(sheet);
    } catch (error) {
      sheet.labels = null;
      this.#report(sheet, error);
    }
    sheet.computing = false;
    this.changed();
  }

  async #fetchPreview(sheet) {
    sheet.needsResult = false;
    const preview = await server.preview(sheet);
    if (preview.outdated) {
      await this.refresh();
    } else if (sheet === this.sheet) {
      sheet.labels?.stop();
      const afterTile = (error) => this.#afterTile(sheet, error);
      sheet.labels = preview.labels && new Labels(sheet.image, preview, sheet.labels, afterTile);
    }
  }

  #afterTile(sheet, error) {
    if (!this.busy && sheet.labels?.progress === 1) sheet.justKept = [];
    if (error instanceof server.Outdated) {
      if (sheet === this.sheet && !this.busy) this.refresh();
    } else if (error) {
      this.#report(sheet, error);
    }
    this.changed();
  }
}
