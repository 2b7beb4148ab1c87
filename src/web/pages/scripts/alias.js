// Nobody signs in on an alias of the public host. Only the browser knows whether it is really there,
// or whether a load balancer has written that name in place of the public one.

import { leave } from "./dom.js";

const { alias, destination = "/" } = document.body.dataset;
if (location.origin === alias) leave(`/_gateway/hand-over/start?${new URLSearchParams({ redirectTo: destination })}`);
