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

// The back button must not bring back a page, with what it showed, after its session has ended.
addEventListener("pageshow", (event) => event.persisted && location.reload());
