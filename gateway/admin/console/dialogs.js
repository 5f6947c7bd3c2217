// Asking before acting, and saying what came of it.

import { session } from "./api.js";
import { form, h } from "./dom.js";
import { sentence } from "./format.js";
import { button, field } from "./parts.js";

/** Resolves to the values of the dialog's fields, `reason` among them, or to null if the operator backs out. */
export function confirm(title, content, verb, kind = "primary") {
  return new Promise((resolve) => {
    let values = null;
    const accept = (given) => {
      values = given;
      dialog.close();
    };
    const onclose = () => {
      dialog.remove();
      resolve(values);
    };
    const buttons = h(
      "div.actions",
      button("Go back", () => dialog.close()),
      h(`button.${kind}`, verb),
    );
    const body = form("stack", accept, h("h2", title), content, buttons);
    const why = h("input", { name: "reason", maxlength: 500, placeholder: "Optional, for the audit log" });
    if (!body.elements.reason) buttons.before(field("Reason", why));
    const dialog = h("dialog", { "aria-label": title, onclose }, body);
    document.body.append(dialog);
    dialog.showModal();
    // So that one Enter too many does not do what cannot be undone.
    if (document.activeElement === why && kind === "danger") buttons.firstChild.focus();
  });
}

export function option(name, value, label, hint, checked = false) {
  const input = h("input", { type: "radio", name, value, checked, required: true });
  return h("label.option", input, h("span", h("b", label), h("span.muted", hint)));
}

export function toast(text, tone = "good") {
  const note = h(`p.toast.${tone}`, text);
  document.querySelector("#toasts").replaceChildren(note);
  setTimeout(() => note.remove(), tone === "good" ? 6000 : 15000);
}

/** A button for slow work: it ignores further presses meanwhile, and shows a failure. */
export function action(label, work, kind) {
  const press = async ({ currentTarget: pressed }) => {
    if (pressed.working) return;
    pressed.working = pressed.ariaBusy = true;
    try {
      await work();
    } catch (error) {
      toast(sentence(error.message), "bad");
    }
    pressed.working = pressed.ariaBusy = null;
    // The work may have taken the button away, and the keyboard's place with it.
    if (document.activeElement === document.body) document.querySelector("h1").focus({ preventScroll: true });
  };
  return button(label, press, kind);
}

/** The same for work that changes something. A viewer is shown no button. */
export const change = (label, work, kind) => session.mayAct && action(label, work, kind);
