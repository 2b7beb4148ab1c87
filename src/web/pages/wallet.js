// Wraps `fetch`. When the gateway answers WALLET_VERIFICATION_REQUIRED, it asks the operator for
// one of their wallet factors and sends the request again. It also tells them when a request is held,
// denied or frozen. Works as a classic script or a module.
(() => {
  /**
   * @typedef {{ amount?: string, asset?: string, destinations?: string[], destinations_omitted?: number }} Facts
   * @typedef {{ factors?: string[], retryAfter?: number, attemptsLeft?: number, why?: string, facts?: Facts, rule?: string, location?: string, readyAt?: string }} Details
   * @typedef {{ code: string, message: string, data: Details }} Refusal
   * @typedef {{ prompt: string, facts?: Facts }} Subject What a dialog is about.
   * @typedef {{ response: Response, refusal: Refusal }} Refused
   * @typedef {(type: string, code: string) => Promise<Response>} Resend
   */

  const INSTALLED = Symbol.for("dalp-gateway.wallet");
  if (INSTALLED in window) return;
  Object.defineProperty(window, INSTALLED, { value: true });

  const script = document.currentScript;
  const gateway = script instanceof HTMLScriptElement && script.src ? new URL(script.src).origin : location.origin;
  const send = window.fetch.bind(window);

  const SIX_DIGITS = { shape: /^\d{6}$/, advice: "Enter 6 digits.", inputMode: "numeric", className: "digits" };
  const FACTORS = [
    { type: "PINCODE", choice: "PIN", label: "Wallet PIN", ...SIX_DIGITS },
    { type: "OTP", choice: "Authenticator", label: "Wallet authenticator code", ...SIX_DIGITS },
    {
      type: "SECRET_CODES",
      choice: "Recovery code",
      label: "Wallet recovery code",
      shape: /^[a-z\d-]+$/i,
      advice: "Enter the code's letters and digits.",
      inputMode: "text",
      className: "",
    },
  ];
  /** Refusals that another value can put right. */
  const RETRIABLE = [
    "WALLET_VERIFICATION_REQUIRED",
    "WALLET_VERIFICATION_FAILED",
    "WALLET_FACTOR_NOT_SET",
    "WALLET_LOCKED",
  ];

  /** Refusals that no value can put right. @type {Record<string, { title: string, text: string }>} */
  const NOTICES = {
    APPROVAL_REQUIRED: {
      title: "Waiting for approval",
      text: "Nothing is signed yet. Others must approve this request. Once they have, send the same request again.",
    },
    RULE_DENIED: { title: "Denied by a rule", text: "Nothing was signed. A signing rule does not allow this request." },
    SIGNING_FROZEN: {
      title: "Signing is frozen",
      text: "Nothing was signed. No transaction goes through until an administrator lifts the freeze.",
    },
  };

  /** The notices on show or waiting, so that a script that keeps trying does not pile them up. */
  const noticed = new Set();
  /** One dialog at a time: each approves one request. @type {Promise<unknown>} */
  let turn = Promise.resolve();

  window.fetch = async (input, init) => {
    const url = new URL(input instanceof Request ? input.url : input, document.baseURI);
    // No other site may make this page ask for a PIN, or be sent one.
    if (url.origin !== gateway) return send(input, init);

    const request = new Request(input, init);
    const response = await send(request.clone());
    const refusal = await refusalIn(response);
    const worded = init && "walletPrompt" in init ? init.walletPrompt : undefined;
    const subject = { prompt: String(worded ?? `${request.method} ${url.pathname}`), facts: refusal?.data.facts };
    const isQuiet = init && "walletNotice" in init && init.walletNotice === false;
    if (refusal?.code !== "WALLET_VERIFICATION_REQUIRED") {
      if (!isQuiet) announce(subject, refusal);
      return response;
    }

    /** @type {Resend} */
    const resend = (type, code) => {
      const headers = new Headers(request.headers);
      headers.set("X-Wallet-Verification-Type", type);
      headers.set("X-Wallet-Verification-Code", code);
      // A redirect would take these headers along to wherever it points.
      /** @type {RequestInit} */
      const confined = gateway === location.origin ? { mode: "same-origin" } : { redirect: "manual" };
      return send(request.clone(), { headers, ...confined });
    };
    const conversation = turn.then(() => converse(subject, { response, refusal }, resend, request.signal));
    turn = conversation.catch(() => {});
    const answer = await conversation;
    if (!isQuiet) announce(subject, await refusalIn(answer));
    return answer;
  };

  /**
   * Leaves the response's body unread.
   * @param {Response} response
   * @returns {Promise<Refusal | null>}
   */
  async function refusalIn(response) {
    if (response.redirected) return null;
    if (![403, 429].includes(response.status) || !response.headers.get("Content-Type")?.includes("json")) return null;
    const body = await response
      .clone()
      .json()
      .catch(() => null);
    const refusal = body?.json ?? body;
    return typeof refusal?.code === "string" ? { ...refusal, data: refusal.data ?? {} } : null;
  }

  /**
   * Asks until the gateway stops refusing the wallet. If the operator gives up, the caller gets the last refusal.
   * @param {Subject} subject
   * @param {Refused} refused
   * @param {Resend} resend
   * @param {AbortSignal} signal
   */
  async function converse(subject, { response, refusal }, resend, signal) {
    const dialog = await askForFactor(subject, refusal.data.factors ?? []);
    signal.addEventListener("abort", dialog.close);
    try {
      for (;;) {
        signal.throwIfAborted();
        const value = await dialog.nextValue();
        signal.throwIfAborted();
        if (!value) return response;
        response = await resend(value.type, value.code);
        const complaint = await complaintAbout(response, value.type);
        if (!complaint) return response;
        dialog.complain(complaint);
      }
    } finally {
      signal.removeEventListener("abort", dialog.close);
      dialog.close();
    }
  }

  /**
   * What to tell the operator, if another value could put this answer right.
   * @param {Response} response
   * @param {string} type
   */
  async function complaintAbout(response, type) {
    // Where a backend judges the value, its own error comes with the gateway's count.
    const counted = response.headers.get("X-Wallet-Attempts-Left");
    if (counted) return `That ${type === "PINCODE" ? "PIN" : "code"} is wrong. ${tries(Number(counted), type)}`;
    const refusal = await refusalIn(response);
    if (!refusal || !RETRIABLE.includes(refusal.code)) return null;
    const { message, data } = refusal;
    if (data.attemptsLeft !== undefined) return `${data.why} ${tries(data.attemptsLeft, type)}`;
    if (!data.retryAfter) return message;
    const minutes = Math.ceil(data.retryAfter / 60);
    return `${message} The lock ends in ${minutes === 1 ? "a minute" : `${minutes} minutes`}.`;
  }

  /**
   * @param {number} left
   * @param {string} type
   */
  function tries(left, type) {
    if (left > 0) return `${left === 1 ? "1 try" : `${left} tries`} left before a lock.`;
    return type === "SECRET_CODES"
      ? "No tries left: recovery codes are locked for a while."
      : "No tries left: the wallet is locked. A recovery code opens it.";
  }

  /**
   * Shows a notice in its turn, if the refusal calls for one. The calling script does not wait for it.
   * @param {Subject} subject
   * @param {Refusal | null} refusal
   */
  function announce({ prompt, facts }, refusal) {
    if (!refusal || !Object.hasOwn(NOTICES, refusal.code)) return;
    const { code, data } = refusal;
    const key = JSON.stringify([code, data.rule, data.location]);
    if (noticed.has(key)) return;
    noticed.add(key);
    const show = async () => {
      const page = data.location && URL.canParse(data.location, gateway) ? new URL(data.location, gateway) : undefined;
      const link = { className: "button primary", href: page?.href, target: "_blank", rel: "noopener" };
      const { title, text } = data.readyAt ? delayed(data.readyAt) : NOTICES[code];
      const form = make(
        "form",
        {},
        make("h2", { id: "title" }, title),
        make("p", { className: code === "APPROVAL_REQUIRED" ? "lead" : "alert" }, text),
        describe({ prompt, facts: data.facts ?? facts }, data.rule),
        make(
          "div",
          { className: "buttons" },
          make("button", { type: "button", autofocus: true, onclick: () => dialog.close() }, "Close"),
          ...(page?.protocol === "https:" ? [make("a", link, "View the approval")] : []),
        ),
      );
      const dialog = await openDialog(form);
      await new Promise((closed) => dialog.addEventListener("close", closed));
    };
    turn = turn
      .then(show)
      .catch(reportError)
      .finally(() => noticed.delete(key));
  }

  /** @param {string} readyAt */
  function delayed(readyAt) {
    const time = new Date(readyAt).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "medium" });
    return {
      title: "Approved, after a delay",
      text: `Nothing is signed yet. Send the same request again from ${time}.`,
    };
  }

  /**
   * The facts are the gateway's reading of the request itself. The prompt is only what the page says of it.
   * @param {Subject} subject
   * @param {string} [rule]
   */
  function describe({ prompt, facts = {} }, rule) {
    const { amount, asset, destinations = [], destinations_omitted: omitted = 0 } = facts;
    /** @type {(term: string, values: (string | false | undefined)[], className?: string) => HTMLElement[]} */
    const entry = (term, values, className = "") => {
      const lines = values.flatMap((value) => (value ? make("div", {}, visible(value)) : []));
      if (lines.length === 0) return [];
      const list = make("dd", { className }, ...lines);
      // A long list scrolls, by keyboard too.
      if (lines.length > 3) Object.assign(list, { tabIndex: 0, className: `${className} long` });
      return [make("dt", {}, term), list];
    };
    const count = destinations.length + omitted;
    const read = [
      ...entry(count > 1 ? "Total" : "Amount", [amount && grouped(amount)], "amount"),
      ...entry("Asset", [asset], "exact"),
      ...entry(
        count > 1 ? `${count} recipients` : "Recipient",
        [...destinations, omitted > 0 && `and ${omitted} more`],
        "exact",
      ),
    ];
    const entries = [...read, ...entry("Rule", [rule])];
    return make(
      "div",
      { className: "subject" },
      make("p", { className: read.length > 0 ? "lead" : "note" }, prompt),
      ...(entries.length > 0 ? [make("dl", { className: "note" }, ...entries)] : []),
      ...(read.length > 0 ? [make("p", { className: "hint" }, "As the gateway read them from the request.")] : []),
    );
  }

  /**
   * As text, since a number would round it.
   * @param {string} amount
   */
  function grouped(amount) {
    return String(amount).replace(/^\d+/, (whole) => whole.replace(/\B(?=(\d{3})+$)/g, ","));
  }

  /**
   * Spells out the characters that would hide or reorder others.
   * @param {string} text
   */
  function visible(text) {
    const hidden = /[\p{C}\p{Zl}\p{Zp}\p{Default_Ignorable_Code_Point}]/gu;
    return String(text).replace(hidden, (character) => `\\u{${character.codePointAt(0)?.toString(16)}}`);
  }

  /**
   * @param {Subject} subject
   * @param {string[]} types
   */
  async function askForFactor(subject, types) {
    const factors = FACTORS.filter((factor) => types.includes(factor.type));
    let chosen = factors[0];
    /** @type {(value: { type: string, code: string } | null) => void} */
    let deliver = () => {};

    const label = make("label", { htmlFor: "value" });
    const input = make("input", { id: "value", spellcheck: false, autocapitalize: "none" });
    const error = make("p", { id: "error", className: "error", role: "alert" });
    const cancel = make("button", { type: "button", onclick: () => close() }, "Cancel");
    const approve = make("button", { type: "submit", className: "primary" }, "Approve");
    input.setAttribute("aria-describedby", "error");
    input.setAttribute("data-1p-ignore", "");

    /** @param {string} message */
    const complain = (message) => {
      error.textContent = message;
      input.ariaInvalid = String(message !== "");
      input.value = "";
    };
    /** @param {(typeof FACTORS)[number]} factor */
    const choose = (factor) => {
      chosen = factor;
      label.textContent = factor.label;
      input.type = factor.type === "PINCODE" ? "password" : "text";
      input.autocomplete = factor.type === "OTP" ? "one-time-code" : "off";
      input.inputMode = factor.inputMode;
      input.className = factor.className;
      complain("");
    };
    /** @param {boolean} busy */
    const setBusy = (busy) => {
      cancel.disabled = approve.disabled = input.readOnly = busy;
      approve.textContent = busy ? "Approving…" : "Approve";
    };

    const heading = make("h2", { id: "title" }, chosen ? "Approve with your wallet" : "Set up your wallet first");
    const form = make("form", { noValidate: true }, heading, describe(subject));
    if (chosen) {
      const choices = factors.map((factor) => {
        const radio = { type: "radio", name: "factor", checked: factor === chosen, onchange: () => choose(factor) };
        return make("label", {}, make("input", radio), factor.choice);
      });
      const picker = make("div", { className: "choices", role: "radiogroup", ariaLabel: "Approve with" }, ...choices);
      if (factors.length > 1) form.append(picker);
      form.append(
        make("div", { className: "field" }, label, input, error),
        make("div", { className: "buttons" }, cancel, approve),
      );
      choose(chosen);
    } else {
      const href = `${gateway}/auth/wallet-setup?redirectTo=${encodeURIComponent(location.href)}`;
      form.append(
        make(
          "p",
          { className: "lead" },
          "This request needs your approval, and your wallet has no PIN to give it with.",
        ),
        make(
          "div",
          { className: "buttons" },
          cancel,
          make("a", { className: "button primary set-up", href }, "Set up wallet"),
        ),
      );
    }
    form.onsubmit = (event) => {
      event.preventDefault();
      const code = input.value.replace(/\s/g, "");
      // A slip of the finger should not count as a wrong guess.
      if (chosen?.shape.test(code)) return deliver({ type: chosen.type, code });
      complain(chosen?.advice ?? "");
      input.focus();
    };

    const dialog = await openDialog(form);
    // The close event waits for a frame, which a hidden tab does not get.
    const close = () => {
      dialog.close();
      deliver(null);
    };
    dialog.addEventListener("close", close);
    dialog.oncancel = (event) => {
      if (cancel.disabled) event.preventDefault();
    };

    /** @returns {Promise<{ type: string, code: string } | null>} */
    const nextValue = async () => {
      if (!dialog.open) return null;
      setBusy(false);
      input.focus();
      const value = await new Promise((resolve) => {
        deliver = resolve;
      });
      setBusy(true);
      return value;
    };
    return { nextValue, complain, close };
  }

  /**
   * In a shadow root, so that neither the page's styles nor the dialog's reach the other.
   * @param {HTMLElement} content
   */
  async function openDialog(content) {
    const host = document.createElement("dalp-wallet");
    const dialog = make("dialog", { onclose: () => host.remove() }, content);
    dialog.setAttribute("aria-labelledby", "title");
    const styles = make("link", { rel: "stylesheet", href: `${gateway}/_gateway/wallet.css` });
    host.attachShadow({ mode: "open" }).append(styles, dialog);
    // A page's own modal may make pointer events or keys outside it mean "close".
    for (const type of ["keydown", "pointerdown", "click"])
      host.addEventListener(type, (event) => event.stopPropagation());
    await new Promise((settled) => {
      styles.onload = styles.onerror = settled;
      document.body.append(host);
    });
    dialog.showModal();
    return dialog;
  }

  /**
   * @template {keyof HTMLElementTagNameMap} Tag
   * @param {Tag} tag
   * @param {Partial<HTMLElementTagNameMap[Tag]>} properties
   * @param {...(Node | string)} children
   * @returns {HTMLElementTagNameMap[Tag]}
   */
  function make(tag, properties, ...children) {
    const element = document.createElement(tag);
    element.append(...children);
    return Object.assign(element, properties);
  }
})();
