// The page's copy of the work, kept in step with the server.
// Changes are sent one at a time, in order, and each names the revision that this tab has seen.

import * as server from "./server.js";

const RETRY_MILLISECONDS = 2000;

export class Work {
  // The open photo: its number, picture, strokes, revision, state and overlay.
  photo = null;
  unsaved = 0;
  accepting = false;
  #queue = Promise.resolve();

  // `changed()` follows every change. `tell(message)` shows a message, or with null hides it.
  constructor(project, changed, tell) {
    Object.assign(this, { project, changed, tell });
  }

  get busy() {
    return this.unsaved > 0 || this.photo.loading || this.photo.computing;
  }

  async open(number) {
    if (number < 0 || number >= this.project.photos.length) return;
    this.photo?.picture?.image.close();
    const photo = { number, strokes: [], pending: [], loading: true, computing: false };
    this.photo = photo;
    this.changed();
    await this.#queue;
    try {
      if (photo !== this.photo) return;
      const [picture, stored] = await Promise.all([
        server.picture(number),
        server.read(`photos/${number}`),
      ]);
      photo.picture = picture;
      this.#adopt(photo, stored);
    } catch (error) {
      if (photo === this.photo) this.tell(error.message);
    }
    photo.loading = false;
    this.#compute(photo);
  }

  paint(stroke) {
    const photo = this.photo;
    photo.pending.push(stroke);
    return this.#send(async () => {
      const stored = await this.#post(`photos/${photo.number}/paint`, photo, { stroke });
      if (stored.outdated) this.tell("Another tab changed this photo. Its strokes are shown too.");
      this.#adopt(photo, stored);
    }, () => {
      photo.pending.shift();
      this.#compute(photo);
    });
  }

  // The action is "undo", "redo", "accept" or "withdraw". It resolves to whether that was done.
  act(action) {
    const photo = this.photo;
    return this.#send(async () => {
      const stored = await this.#post(`photos/${photo.number}/${action}`, photo, {});
      if (stored.outdated) {
        this.tell("Another tab changed this photo, so nothing was done. Look, and try again.");
      }
      this.#adopt(photo, stored);
      return !stored.outdated;
    }, () => this.#compute(photo));
  }

  async accept() {
    const photo = this.photo;
    this.accepting = true;
    const done = await this.act("accept");
    this.accepting = false;
    if (done && photo === this.photo) this.open(photo.number + 1);
    this.changed();
  }

  // `edit(classes)` changes a copy of the latest classes.
  editClasses(edit) {
    return this.#send(async () => {
      const classes = structuredClone(this.project.classes);
      edit(classes);
      const stored = await this.#post("classes", this.project, { classes });
      if (stored.outdated) this.tell("Another tab changed the classes. Look, and try again.");
      Object.assign(this.project, { classes: stored.classes, revision: stored.revision });
      return !stored.outdated;
    });
  }

  // Takes up what other tabs have done.
  refresh() {
    const photo = this.photo;
    return this.#enqueue(async () => {
      this.project = await server.read("project");
      const stored = await server.read(`photos/${photo.number}`);
      if (photo.picture && stored.revision !== photo.revision) {
        this.tell("Another tab changed this photo. This is how it stands now.");
        this.#adopt(photo, stored);
      }
    }, () => this.#compute(photo));
  }

  #adopt(photo, { revision, state, strokes, canRedo }) {
    Object.assign(photo, { revision, state, strokes, canRedo });
    this.project.photos[photo.number].state = state;
  }

  #send(step, afterwards) {
    this.unsaved += 1;
    this.changed();
    return this.#enqueue(step, () => {
      this.unsaved -= 1;
      afterwards?.();
    });
  }

  #enqueue(step, afterwards) {
    this.#queue = this.#queue.then(async () => {
      try {
        return await step();
      } catch (error) {
        this.tell(`Not done: ${error.message}`);
        return false;
      } finally {
        afterwards();
        this.changed();
      }
    });
    return this.#queue;
  }

  // A lost connection, as to an SSH tunnel, may come back. So the change is kept and tried again.
  async #post(path, { revision }, body) {
    for (let tries = 1; ; tries += 1) {
      try {
        const reply = await server.change(path, { revision, ...body });
        if (tries > 1) this.tell(null);
        return reply;
      } catch (error) {
        if (!(error instanceof server.Unreachable)) throw error;
        this.tell(`Your last change is not saved yet: ${error.message}`);
        await new Promise((resolve) => setTimeout(resolve, RETRY_MILLISECONDS));
      }
    }
  }

  // One request is under way at a time. The server drops it if a newer stroke arrives.
  async #compute(photo) {
    if (!photo.computing && photo.picture) {
      photo.computing = true;
      this.changed();
      try {
        while (photo === this.photo && photo.overlayRevision !== photo.revision) {
          await this.#fetchOverlay(photo);
        }
      } catch (error) {
        if (photo === this.photo) this.tell(error.message);
      }
      photo.computing = false;
    }
    this.changed();
  }

  async #fetchOverlay(photo) {
    const revision = photo.revision;
    const overlay = await server.overlay(photo.number, revision);
    if (!overlay.outdated) {
      Object.assign(photo, { overlay: overlay.labels ? overlay : null, overlayRevision: revision });
      return;
    }
    await this.#queue;
    if (photo === this.photo && photo.revision === revision && !(await this.#caughtUp(photo))) {
      throw new Error("The result could not be computed. Open the photo again.");
    }
  }

  async #caughtUp(photo) {
    const before = photo.revision;
    await this.refresh();
    return photo.revision !== before;
  }
}
