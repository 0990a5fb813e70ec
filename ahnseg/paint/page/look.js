// The controls for the bands and the contrast that are shown. They change no label.

import { byId, fill } from "./elements.js";

const BANDS_SHOWN = { usual: 0, grey: 1, colour: 3 };
const bandSelects = [0, 1, 2].map((number) => byId(`band-${number}`));

export function followLookControls(changed) {
  for (const control of [byId("brightness"), byId("contrast"), byId("shown"), ...bandSelects]) {
    control.onchange = changed;
  }
  byId("reset-look").onclick = () => {
    byId("brightness").value = byId("contrast").value = 0;
    byId("shown").value = "usual";
    changed();
  };
}

// The look that the controls ask for, once they offer the bands of this `image`.
export function lookFor({ bands }) {
  const count = bands.length > 1 ? BANDS_SHOWN[byId("shown").value] : 0;
  byId("shown").parentElement.hidden = bands.length === 1;
  bandSelects.forEach((select, place) => {
    const isChosen = (number) => number === Math.min(place, bands.length - 1);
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
