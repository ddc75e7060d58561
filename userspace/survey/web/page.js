// Runs the test on its own page, and puts the result in plain words.

import { visit } from "./visit.js";

const FETCHES = { loaded: "loaded", failed: "blocked", timeout: "no answer" };

/**
 * @param {string} id
 * @returns {HTMLElement}
 */
function element(id) {
  return /** @type {HTMLElement} */ (document.getElementById(id));
}

/**
 * @param {string} outcome
 * @param {string} headline
 * @param {string} explanation
 * @returns {void}
 */
function show(outcome, headline, explanation) {
  element("verdict").dataset.outcome = outcome;
  element("headline").textContent = headline;
  element("explanation").textContent = explanation;
  element("again").ariaDisabled = String(outcome === "testing");
}

/**
 * @param {import("./visit.js").Result} result
 * @returns {[string, string]} the headline and the explanation
 */
function explain({ outcome, resources }) {
  switch (outcome) {
    case "not-impacted":
      return [
        "You will not be affected",
        resources.bogus === "loaded"
          ? "At least one of your resolvers does not check signatures, so the change of key makes no difference to it. It does not protect you from forged answers either."
          : "Your resolvers check signatures, and at least one already trusts the new key. There is nothing to do.",
      ];
    case "impacted":
      return [
        "You will be affected",
        "None of your resolvers trusts the new key, so no website will load once the old key is retired. Ask your internet provider or IT department to update their DNSSEC trust anchors, or change to another resolver.",
      ];
    case "indeterminate":
      return [
        "We cannot tell",
        "Your resolvers check signatures, but at least one does not say which keys it trusts. Most update themselves. To be sure, ask your internet provider or IT department.",
      ];
    default:
      return [
        "The test did not finish",
        "A name that should always work did not, or an answer took too long. A content blocker or a poor connection can cause this. Please try again.",
      ];
  }
}

/** @returns {Promise<void>} */
async function test() {
  if (element("verdict").dataset.outcome === "testing") {
    return;
  }
  show("testing", "Testing your resolvers", "This takes a few seconds.");
  document.querySelectorAll("td").forEach((cell) => (cell.textContent = "waiting"));
  try {
    const result = await visit();
    for (const [resource, fetched] of Object.entries(result.resources)) {
      element(resource).textContent = FETCHES[fetched];
    }
    element("current").textContent = `(${result.keys.current})`;
    element("new").textContent = `(${result.keys.new})`;
    show(result.outcome ?? "incomplete", ...explain(result));
  } catch (error) {
    const cause = error instanceof Error ? error.message : String(error);
    show("incomplete", "The test did not finish", `Our server could not be used: ${cause}.`);
  }
}

element("again").addEventListener("click", test);
test();
