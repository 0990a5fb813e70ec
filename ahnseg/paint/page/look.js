// The controls for the bands and the contrast that are shown. They change no label.

import { byId, fill } from "./elements.js";

const BANDS_SHOWN = { usual: 0, grey: 1, colour: 3 };
const bandSelects = [0, 1, 2].map((number) => byId(`band-${number}`));
const controls = [byId("brightness"), byId("contrast"), byId("shown"), ...bandSelects];

// The controls' values outlast a reload of the page.
const saved = JSON.parse(sessionStorage.getItem("look")) ?? {};

export function followLookControls(changed) {
  function save() {
    for (const { id, value } of controls) saved[id] = value;
    saved.bands = byId("band-0").filledWith;
    sessionStorage.setItem("look", JSON.stringify(saved));
    changed();
  }

  for (const control of controls) {
    if (saved[control.id] && !bandSelects.includes(control)) control.value = saved[control.id];
    control.onchange = save;
  }
  byId("reset-look").onclick = () => {
    byId("brightness").value = byId("contrast").value = 0;
    byId("shown").value = "usual";
    save();
  };
}

// The look that the controls ask for, once they offer the bands of this `image`.
export function lookFor({ bands, rgb }) {
  const count = bands.length > 1 ? BANDS_SHOWN[byId("shown").value] : 0;
  byId("shown").parentElement.hidden = bands.length === 1;
  bandSelects.forEach((select, place) => {
    const chosen = saved.bands === JSON.stringify(bands) ? Number(saved[select.id]) : rgb[place];
    const isChosen = (number) => number + 1 === chosen;
    fill(select, bands, () => bands.map((name, number) => new Option(name, number + 1, false, isChosen(number))));
    select.parentElement.hidden = place >= count;
  });
  bandSelects[0].previousElementSibling.textContent = count === 1 ? "Band" : "Red";
  return {
    bands: bandSelects.slice(0, count).map((select) => select.value).join(),
    brightness: byId("brightness").value,
    contrast: byId("contrast").value,
  };
}
