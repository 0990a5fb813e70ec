// Which shortcut a key press means.

const BY_POSITION = { BracketLeft: "[", BracketRight: "]" };

// A lower-case key, or null if the press belongs to the browser or to a control.
export function shortcutOf(event, isPointerOnPhoto) {
  if (document.querySelector("dialog[open]")) return null;
  let key = latinKey(event);
  if (key === "z" && event.shiftKey) key = "y";
  const isCommand = (event.ctrlKey || event.metaKey) && !event.altKey;
  if (isCommand && key !== "z" && key !== "y") return null;
  if (event.altKey && key.startsWith("arrow")) return null;
  if (key === " " && isPointerOnPhoto) return key;
  // A control that was reached with Tab keeps its own keys.
  if (event.target !== document.body && /^(enter| |arrow.*)$/.test(key)) return null;
  if (key !== "enter") return key;
  if (event.repeat) return null;
  return event.shiftKey ? "shift+enter" : key;
}

// On a Cyrillic or a Greek keyboard, a letter counts as the Latin one in its place.
function latinKey({ key, code }) {
  if (/^[ -~]+$/.test(key)) return key.toLowerCase();
  return BY_POSITION[code] ?? code.replace(/^(Key|Digit)/, "").toLowerCase();
}
