// A program that signs in by the device flow, as the client `cli`.

export const DEVICE_GRANT = "urn:ietf:params:oauth:grant-type:device_code";

export const askForCodes = (gateway, fields = {}, headers = {}) =>
  gateway.browser(headers).api("device/code", { client_id: "cli", ...fields });

export const poll = (gateway, { device_code }, client_id = "cli") =>
  gateway.browser().call("device/token", { grant_type: DEVICE_GRANT, device_code, client_id });

/** A client that sends the token which `browser` has approved. */
export async function signInDevice(gateway, browser) {
  const codes = await askForCodes(gateway);
  await browser.api("device/approve", { userCode: codes.user_code });
  const { status, body } = await poll(gateway, codes);
  if (status !== 200) throw new Error(`device/token answered ${status} ${JSON.stringify(body)}`);
  return Object.assign(gateway.browser({ authorization: `Bearer ${body.access_token}` }), { token: body.access_token });
}
