// One visit: gets its names, tries to load an image from each, and reports what happened.

/** @typedef {"loaded" | "failed" | "timeout"} Fetch */
/** @typedef {"not-impacted" | "impacted" | "indeterminate"} Outcome */
/** @typedef {{ current: number, new: number }} Keys */
/** @typedef {"published" | "signing" | "revoked" | "steady"} Phase */
/** @typedef {{ keys: Keys, phase: Phase, revoked_key: number | null, built_in: boolean }} Plan */
/** @typedef {Plan & { ticket: string, names: Record<string, string> }} Visit */
/** @typedef {{ outcome: Outcome | null, resources: Record<string, Fetch> }} Result */

const PATIENCE_MS = 15_000;

/**
 * @param {string} path
 * @param {object} body
 * @returns {Promise<unknown>}
 */
async function post(path, body) {
  // As plain text, a request from another site needs no preflight.
  const response = await fetch(new URL(path, import.meta.url), {
    method: "POST",
    body: JSON.stringify(body),
    credentials: "omit",
    keepalive: true,
  });
  if (!response.ok) {
    throw new Error((await response.text()).trim());
  }
  return response.json();
}

/**
 * @param {string} host
 * @returns {Promise<Fetch>}
 */
function load(host) {
  const url = new URL("/1x1.gif", import.meta.url);
  url.hostname = host;
  return new Promise((resolve) => {
    const image = new Image();
    image.onload = () => resolve("loaded");
    image.onerror = () => resolve("failed");
    image.referrerPolicy = "no-referrer";
    image.src = url.href;
    setTimeout(() => resolve("timeout"), PATIENCE_MS);
  });
}

/** @returns {Promise<Result & Plan>} */
export async function visit() {
  const { ticket, names, ...plan } = /** @type {Visit} */ (await post("/visit", {}));
  const loads = Object.entries(names).map(async ([resource, host]) => [resource, await load(host)]);
  const resources = Object.fromEntries(await Promise.all(loads));
  const result = /** @type {Result} */ (await post("/result", { ticket, resources }));
  return { ...result, ...plan };
}
