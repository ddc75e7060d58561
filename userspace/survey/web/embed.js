// Runs the test unseen on another site: <script async src="https://ZONE/embed.js"></script>

if (document.currentScript instanceof HTMLScriptElement) {
  import(new URL("/visit.js", document.currentScript.src).href)
    .then((/** @type {typeof import("./visit.js")} */ module) => module.visit())
    .then((detail) => dispatchEvent(new CustomEvent("rootsentry", { detail })))
    // A measurement that fails is none of the host page's business.
    .catch(() => {});
}
