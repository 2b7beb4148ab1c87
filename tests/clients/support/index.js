// What the Node tests share. Import from here.

export {
  addPasskey,
  addUser,
  answerChallenge,
  enrol,
  newMember,
  newOwner,
  newPassword,
  pin,
  signIn,
} from "./accounts.js";
export { Browser, ok } from "./browser.js";
export { endpoints, refused } from "./expect.js";
export { binary, Gateway, startGateway } from "./gateway.js";
export { freePort, until } from "./net.js";
export { SoftwarePasskey } from "./passkey.js";
export { Totp } from "./totp.js";
export { startUpstream } from "./upstream.js";
