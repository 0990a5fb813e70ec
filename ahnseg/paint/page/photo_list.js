// The list of photos, and of a stack's slices.

import { byId, element, fill, markChosen } from "./elements.js";

const STATE_HINTS = {
  new: "No strokes yet",
  painted: "Its strokes and objects will be trained on",
  partial: "Some of its slices are accepted, and will be trained on",
  accepted: "Its mask will be trained on",
  changed: "Painted since its mask was accepted; accept it again",
  damaged: "It cannot be opened",
};

export function isAllDone({ photos }) {
  return photos.every(({ state }) => state === "accepted" || state === "damaged");
}

export function showPhotos({ photos, leftOut }, current, open) {
  const list = byId("photos");
  for (let number = list.children.length; number < photos.length; number += 1) {
    const { name, note } = photos[number];
    const text = element("span", {}, element("span", { className: "name" }, name), element("small", {}, note));
    const button = element("button", { onclick: () => open(number) }, text, element("span", {}));
    list.append(element("li", {}, button));
  }
  photos.forEach(({ state }, number) => {
    const button = list.children[number].firstChild;
    if (button.lastChild.textContent !== state) {
      const shown = { textContent: state, className: `state ${state}`, title: STATE_HINTS[state] };
      Object.assign(button.lastChild, shown);
    }
    markChosen(button, "aria-current", number === current);
  });
  const accepted = photos.filter((each) => each.state === "accepted").length;
  byId("progress").textContent = `${accepted} of ${photos.length} accepted`;
  byId("left-out").hidden = leftOut.length === 0;
  fill(byId("left-out").lastChild, leftOut, () =>
    leftOut.map(({ name, note }) => element("li", {}, name, element("small", {}, note))));
}

// People count slices from 1.
export function showSlices({ image, slice, sliceStates }, open) {
  if (image === undefined) return; // it is still being opened
  byId("slices").hidden = !(image?.slices > 1);
  if (byId("slices").hidden) return;
  Object.assign(byId("slice"), { max: image.slices - 1, value: slice });
  byId("slice-shown").value = `${slice + 1} of ${image.slices}`;
  if (!sliceStates) return;
  fill(byId("slices-with-work"), sliceStates, () =>
    Object.entries(sliceStates).map(([number, state]) => {
      const properties = { className: `state ${state}`, title: STATE_HINTS[state] };
      return element("button", { ...properties, onclick: () => open(Number(number)) }, Number(number) + 1);
    }));
}
