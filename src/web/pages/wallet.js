// Wraps `fetch`. When the gateway answers WALLET_VERIFICATION_REQUIRED, it asks the operator for
// one of their wallet factors and sends the request again. Works as a classic script or a module.
(() => {
  /**
   * @typedef {{ code: string, message: string, data: { factors?: string[], retryAfter?: number } }} Refusal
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

  /** One dialog at a time: each approves one request. @type {Promise<unknown>} */
  let turn = Promise.resolve();

  window.fetch = async (input, init) => {
    const url = new URL(input instanceof Request ? input.url : input, document.baseURI);
    // No other site may make this page ask for a PIN, or be sent one.
    if (url.origin !== gateway) return send(input, init);

    const request = new Request(input, init);
    const response = await send(request.clone());
    const refusal = response.redirected ? null : await walletRefusal(response);
    if (refusal?.code !== "WALLET_VERIFICATION_REQUIRED") return response;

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
    const prompt = init && "walletPrompt" in init ? String(init.walletPrompt) : `${request.method} ${url.pathname}`;
    const answer = turn.then(() => converse(prompt, { response, refusal }, resend, request.signal));
    turn = answer.catch(() => {});
    return answer;
  };

  /**
   * Leaves the response's body unread.
   * @param {Response} response
   * @returns {Promise<Refusal | null>}
   */
  async function walletRefusal(response) {
    if (![403, 429].includes(response.status) || !response.headers.get("Content-Type")?.includes("json")) return null;
    const body = await response
      .clone()
      .json()
      .catch(() => null);
    const refusal = body?.json ?? body;
    return RETRIABLE.includes(refusal?.code) ? { data: {}, ...refusal } : null;
  }

  /**
   * Asks until the gateway stops refusing the wallet. If the operator gives up, the caller gets the last refusal.
   * @param {string} prompt
   * @param {Refused} refused
   * @param {Resend} resend
   * @param {AbortSignal} signal
   */
  async function converse(prompt, { response, refusal }, resend, signal) {
    const dialog = await openDialog(prompt, refusal.data.factors ?? []);
    signal.addEventListener("abort", dialog.close);
    try {
      for (;;) {
        signal.throwIfAborted();
        const value = await dialog.nextValue();
        signal.throwIfAborted();
        if (!value) return response;
        response = await resend(value.type, value.code);
        const again = await walletRefusal(response);
        if (!again) return response;
        dialog.complain(explain(again));
      }
    } finally {
      signal.removeEventListener("abort", dialog.close);
      dialog.close();
    }
  }

  /** @param {Refusal} refusal */
  function explain({ message, data }) {
    if (!data.retryAfter) return message;
    const minutes = Math.ceil(data.retryAfter / 60);
    return `${message} The lock ends in ${minutes === 1 ? "a minute" : `${minutes} minutes`}.`;
  }

  /**
   * In a shadow root, so that neither the page's styles nor the dialog's reach the other.
   * @param {string} prompt
   * @param {string[]} types
   */
  async function openDialog(prompt, types) {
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
    const form = make("form", { noValidate: true }, heading, make("p", { className: "note" }, prompt));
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

    const dialog = make("dialog", { onclose: () => close() }, form);
    dialog.setAttribute("aria-labelledby", "title");
    dialog.oncancel = (event) => {
      if (cancel.disabled) event.preventDefault();
    };
    const styles = make("link", { rel: "stylesheet", href: `${gateway}/_gateway/wallet.css` });
    const host = document.createElement("dalp-wallet");
    const close = () => {
      dialog.close();
      host.remove();
      deliver(null);
    };
    host.attachShadow({ mode: "open" }).append(styles, dialog);
    // A page's own modal may make pointer events or keys outside it mean "close".
    for (const type of ["keydown", "pointerdown", "click"])
      host.addEventListener(type, (event) => event.stopPropagation());
    await new Promise((settled) => {
      styles.onload = styles.onerror = settled;
      document.body.append(host);
    });
    dialog.showModal();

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
