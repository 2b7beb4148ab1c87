// Every page's sign-out button.

import { post } from "./api.js";
import { all, leave, toast } from "./dom.js";

for (const button of all("[data-sign-out]")) {
  button.onclick = () =>
    post("sign-out").then(
      () => leave(document.body.dataset.signIn),
      (problem) => toast(problem.message),
    );
}

// A deep link's fragment never reaches the gateway, so the links between steps lack it.
for (const link of document.links) {
  if (link.search.includes("redirectTo=")) link.hash ||= location.hash;
}

// The back button must not bring back a page, with what it showed, after its session has ended.
addEventListener("pageshow", (event) => event.persisted && location.reload());
