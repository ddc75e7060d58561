// Runs the test on its own page, and puts the result in plain words.

import { visit } from "./visit.js";

const FETCHES = { loaded: "loaded", failed: "blocked", timeout: "no answer" };

/** @typedef {import("./visit.js").Plan} Plan */
/** @typedef {{ question: string, situation: string, safe: string, trusted: string }} Words */

/** @type {Record<Plan["phase"], Words>} */
const PHASES = {
  published: {
    question: "Is your DNS ready for the new root key?",
    situation: "The key that secures the internet's names is being replaced.",
    safe: "You will not be affected",
    trusted: "at least one already trusts the new key",
  },
  signing: {
    question: "Does your DNS trust the new root key?",
    situation: "The key that secures the internet's names has been replaced, and the new one is in use.",
    safe: "You are not affected",
    trusted: "trust the new key, which is now in use",
  },
  revoked: {
    question: "Has your DNS finished the change of root key?",
    situation: "The key that secures the internet's names has been replaced, and the old one is revoked.",
    safe: "You are not affected",
    trusted: "trust the new key",
  },
  steady: {
    question: "Does your DNS trust the root key?",
    situation: "One key secures the internet's names, and no change of it is under way.",
    safe: "There is nothing to prepare for",
    trusted: "trust the key that is in use",
  },
};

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
 * @param {Plan} plan
 * @returns {void}
 */
function describe({ keys, phase, revoked_key, built_in }) {
  element("question").textContent = document.title = PHASES[phase].question;
  element("situation").textContent = PHASES[phase].situation;
  element("signer").textContent = `The key in use (${phase === "published" ? keys.current : keys.new})`;
  element("needed").textContent = `The ${phase === "published" ? "new" : "same"} key (${keys.new})`;
  element("revoked-key").textContent = `The revoked key (${revoked_key})`;
  element("revoked-row").hidden = revoked_key === null;
  element("built-in").hidden = !built_in;
}

/**
 * @param {import("./visit.js").Result & Plan} result
 * @returns {[string, string]} the headline and the explanation
 */
function explainSafety({ resources, phase }) {
  const { safe, trusted } = PHASES[phase];
  if (resources.bogus === "loaded") {
    return [
      safe,
      "At least one of your resolvers does not check signatures, so a change of key makes no difference to it. It does not protect you from forged answers either.",
    ];
  }
  const good = `Your resolvers check signatures, and ${trusted}.`;
  switch (resources.revoked) {
    case "loaded":
      return [
        "Your DNS works, but still trusts the revoked key",
        `${good} At least one has kept the revoked key too. If that lasts more than a few days, ask your internet provider or IT department to remove it from their DNSSEC trust anchors.`,
      ];
    case "timeout":
      return [safe, `${good} They did not say in time whether they have dropped the revoked key.`];
    case "failed":
      return [safe, `${good} They have dropped the revoked key. There is nothing to do.`];
    default:
      return [safe, `${good} There is nothing to do.`];
  }
}

/**
 * @param {import("./visit.js").Result & Plan} result
 * @returns {[string, string]} the headline and the explanation
 */
function explain(result) {
  switch (result.outcome) {
    case "not-impacted":
      return explainSafety(result);
    case "impacted":
      if (result.phase !== "published") {
        return [
          "You are affected",
          "None of your resolvers trusts the key that is now in use, so websites may stop loading at any time. Ask your internet provider or IT department to update their DNSSEC trust anchors, or change to another resolver.",
        ];
      }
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
    describe(result);
    show(result.outcome ?? "incomplete", ...explain(result));
  } catch (error) {
    const cause = error instanceof Error ? error.message : String(error);
    show("incomplete", "The test did not finish", `Our server could not be used: ${cause}.`);
  }
}

element("again").addEventListener("click", test);
test();
