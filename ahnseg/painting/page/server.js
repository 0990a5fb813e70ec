// Requests to `ahnseg paint`. Addresses are relative, so they carry the page's token.

export class Unreachable extends Error {}

async function request(path, options) {
  let response;
  try {
    response = await fetch(`api/${path}`, options);
  } catch {
    throw new Unreachable("ahnseg paint does not answer. Is it still running?");
  }
  if (!response.ok) throw new Error(await response.text());
  return response;
}

function sizeOf(response) {
  const header = (name) => Number(response.headers.get(name));
  return { width: header("X-Width"), height: header("X-Height") };
}

export async function read(path) {
  return (await request(path)).json();
}

export async function change(path, body) {
  const headers = { "Content-Type": "application/json" };
  return (await request(path, { method: "POST", headers, body: JSON.stringify(body) })).json();
}

// The width and height are the photo's own. The image may be smaller.
export async function picture(photo) {
  const response = await request(`photos/${photo}/picture`);
  return { ...sizeOf(response), image: await createImageBitmap(await response.blob()) };
}

// It has `labels`, one class number a pixel, unless it is `outdated` or there is no result yet.
export async function overlay(photo, revision) {
  const response = await request(`photos/${photo}/overlay/${revision}`);
  if (!response.headers.has("X-Width")) return response.json();
  return { ...sizeOf(response), labels: new Uint8Array(await response.arrayBuffer()) };
}
