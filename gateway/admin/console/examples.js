// A send for each provider, as a path and a body, for Explain to start from.

const NUMBER = "+14155550123";
const EMAIL = { from: "shop@example.com", to: "ann@example.com", subject: "Hello", text: "Hello" };

export const EXAMPLES = {
  onesignal: [
    "/notifications",
    {
      app_id: "your-app-id",
      include_aliases: { external_id: ["ann"] },
      target_channel: "push",
      contents: { en: "Hello" },
    },
  ],
  sendblue: ["/api/send-message", { number: NUMBER, content: "Hello" }],
  customerio: [
    "/v1/send/email",
    { to: "ann@example.com", identifiers: { id: "ann" }, transactional_message_id: 1 },
  ],
  twilio: [
    "/2010-04-01/Accounts/AC00000000000000000000000000000000/Messages.json",
    { To: NUMBER, From: "+15555550100", Body: "Hello" },
  ],
  resend: ["/emails", EMAIL],
  sendgrid: [
    "/v3/mail/send",
    { from: { email: EMAIL.from }, personalizations: [{ to: [{ email: EMAIL.to }] }], subject: "Hello" },
  ],
  postmark: ["/email", { From: EMAIL.from, To: EMAIL.to, Subject: "Hello", TextBody: "Hello" }],
  mailgun: ["/v3/example.com/messages", EMAIL],
  expo: ["/--/api/v2/push/send", { to: "ExponentPushToken[ann]", body: "Hello" }],
  slack: ["/api/chat.postMessage", { channel: "C024BE91L", text: "Hello" }],
  telegram: ["/bot1:your-token/sendMessage", { chat_id: 12345, text: "Hello" }],
  whatsapp: ["/v23.0/1234567890/messages", { messaging_product: "whatsapp", to: NUMBER, text: { body: "Hello" } }],
};
