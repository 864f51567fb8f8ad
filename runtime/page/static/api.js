// The runtime's JSON API. The token is kept for this tab alone.

export const token = {
  get: () => sessionStorage.getItem("token") ?? "",
  set: (text) => sessionStorage.setItem("token", text),
};

export class Refusal extends Error {
  constructor(status, { error, remedy }) {
    super(`${error}. ${remedy}`);
    this.status = status;
  }
}

// With a body it is a command. A token that is `typed` replaces the one that is kept only if it is taken.
export async function request(route, { body, seconds = 2, typed = "" } = {}) {
  const offered = typed.trim().replace(/[^!-~]/g, "?") || token.get();
  const response = await fetch(`api/${route}`, {
    method: body ? "POST" : "GET",
    headers: offered ? { Authorization: `Bearer ${offered}` } : {},
    body: body && JSON.stringify(body),
    signal: AbortSignal.timeout(1000 * seconds),
  });
  if (typed && ![401, 403].includes(response.status)) token.set(offered);
  const answer = await response.json();
  if (!response.ok) throw new Refusal(response.status, answer);
  return answer;
}
