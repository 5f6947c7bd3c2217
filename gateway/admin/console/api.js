// The JSON API. The token lasts as long as the tab and is no cookie, so no other site can make use of it.

const TOKEN = "sendgate-token";

export const session = {
  get token() {
    return sessionStorage.getItem(TOKEN);
  },
  set token(value) {
    if (value) sessionStorage.setItem(TOKEN, value);
    else sessionStorage.removeItem(TOKEN);
  },
  mayAct: false, // which only hides buttons: the gateway refuses a viewer by itself
  onRefused: () => {},
};

export const get = async (path, query) => (await call("GET", path + search(query))).json();
export const post = async (path, body = {}) => (await call("POST", path, JSON.stringify(body))).json();
export const remove = async (path, body = {}) => (await call("DELETE", path, JSON.stringify(body))).json();
export const download = async (path, query) => (await call("GET", path + search(query))).blob();

export function search(query = {}) {
  const text = new URLSearchParams(Object.entries(query).filter(([, value]) => value)).toString();
  return text && `?${text}`;
}

async function call(method, path, body) {
  const headers = body ? { "Content-Type": "application/json" } : {};
  const { token } = session;
  if (token) headers.Authorization = `Bearer ${asBytes(token)}`;
  const response = await fetch(`api/${path}`, { method, headers, body }).catch(() => {
    throw new Error("the gateway does not answer");
  });
  if (response.ok) return response;
  const { error } = await response.json().catch(() => ({}));
  if (response.status === 401 && token === session.token) session.onRefused(); // once, of several at a time
  throw new Error(error ?? `the gateway answered ${response.status}`);
}

const asBytes = (text) => String.fromCharCode(...new TextEncoder().encode(text));
