// Requests to `ahnseg paint`. Addresses are relative, so they carry the page's token.

export class Unreachable extends Error {}
// The server no longer has the result that was asked about.
export class Outdated extends Error {}

const FORBIDDEN = 403;

// It resolves to the reply's JSON, or to its `headers` and its `bytes`.
async function request(path, options) {
  let response, bytes;
  try {
    response = await fetch(`api/${path}`, options);
    bytes = await response.arrayBuffer();
  } catch {
    throw new Unreachable("ahnseg paint does not answer. If you start it again, open the address that it prints.");
  }
  const text = () => new TextDecoder().decode(bytes);
  if (response.status === FORBIDDEN) throw new Unreachable(text());
  if (!response.ok) throw new Error(text());
  const { headers } = response;
  return headers.get("Content-Type") === "application/json" ? JSON.parse(text()) : { headers, bytes };
}

// It has `labels`, one byte a pixel, unless it is `outdated` or there is no result yet.
async function labelsAt(path) {
  const { headers, bytes, outdated } = await request(path);
  if (!headers) return { outdated };
  const names = ["X-Width", "X-Height", "X-Step", "X-Objects"];
  const [width, height, step, objects] = names.map((name) => Number(headers.get(name)));
  return { width, height, step, objects, result: headers.get("X-Result"), labels: new Uint8Array(bytes) };
}

export function sheetPath({ photo, slice }, rest = "", query = {}) {
  return `photos/${photo}${rest}?${new URLSearchParams({ slice, ...query })}`;
}

export function read(path) {
  return request(path);
}

export function change(path, body) {
  const headers = { "Content-Type": "application/json" };
  return request(path, { method: "POST", headers, body: JSON.stringify(body) });
}

export async function picture(sheet, query) {
  const { bytes } = await request(sheetPath(sheet, "/picture", query));
  return createImageBitmap(new Blob([bytes]));
}

export function preview(sheet) {
  return labelsAt(sheetPath(sheet, `/overlay/${sheet.revision}`));
}

// If the result has objects, their `edges` follow the tile's labels.
export async function tile(result, { row, column, top, bottom }) {
  const { labels, width, outdated } = await labelsAt(`results/${result}/tiles/${row}/${column}`);
  if (outdated) throw new Outdated();
  const [height, size] = [bottom - top, (bottom - top) * width];
  return { width, height, labels: labels.subarray(0, size), edges: labels.length > size ? labels.subarray(size) : null };
}

export function doubt(result) {
  return labelsAt(`results/${result}/doubt`);
}
