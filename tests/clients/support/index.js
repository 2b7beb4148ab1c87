// What the Node tests share. Import from here.

export { addUser, enrol, newOwner, newPassword, pin, signIn } from "./accounts.js";
export { Browser, ok } from "./browser.js";
export { binary, Gateway, startGateway } from "./gateway.js";
export { freePort, until } from "./net.js";
export { SoftwarePasskey } from "./passkey.js";
export { Totp } from "./totp.js";
export { startUpstream } from "./upstream.js";
