// Speaks to the admin API, and keeps what it says of the session and of the time.

export const broker = { session: null, now: null };

export class ApiError extends Error {
  constructor(status, errors) {
    super(errors[0].cause);
    Object.assign(this, { status, errors });
  }
}

export const isAdmin = () => broker.session?.role === "admin";
export const mayChange = () => isAdmin() || broker.session?.role === "operator";
/** Whether the user sees only some groups' schools. */
export const isConfined = () => broker.session?.groups.length > 0;

/** A template tag that escapes what is put in: path`sites/${id}`. */
export const path = (parts, ...values) => String.raw(parts, ...values.map(encodeURIComponent));

export function withQuery(address, query = {}) {
  const given = new URLSearchParams(Object.entries(query).filter(([, value]) => value != null && value !== ""));
  return given.toString() ? `${address}?${given}` : address;
}

export const get = (address, query) => send("GET", address, { query });

export async function send(method, address, options) {
  const response = await request(method, address, options);
  return response.status === 204 ? null : response.json();
}

export async function request(method, address, { query, body } = {}) {
  const isFile = body instanceof Blob;
  const headers = { "Content-Type": isFile ? "application/octet-stream" : "application/json" };
  headers["Accept-Language"] = document.documentElement.lang;
  if (broker.session?.csrf_token) headers["X-CSRF-Token"] = broker.session.csrf_token;
  const signal = method === "GET" ? AbortSignal.timeout(60_000) : null;
  const options = { method, headers, signal, body: isFile ? body : JSON.stringify(body) };
  const response = await fetch(withQuery(`api/v1/${address}`, query), options).catch(() => null);
  if (!response) throw new ApiError(0, [{ unreachable: true }]);
  if (response.headers.has("Broker-Time")) broker.now = Date.parse(response.headers.get("Broker-Time"));
  if (response.ok) return response;
  const answer = await response.json().catch(() => null); // A proxy's error is not JSON.
  throw new ApiError(response.status, answer?.errors ?? [{ cause: `HTTP ${response.status}` }]);
}
