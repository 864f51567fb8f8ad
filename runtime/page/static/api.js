// The runtime's JSON API. The token is kept for this tab alone.

export const token = {
  get: () => sessionStorage.getItem("token") ?? "",
  set: (text) => sessionStorage.setItem("token", text.trim().replace(/[^!-~]/g, "?")),
};

export class Refusal extends Error {
  constructor(status, { error, remedy }) {
    super(`${error}. ${remedy}`);
    this.status = status;
  }
}

// With a body it is a command.
export async function request(route, { body, seconds = 2 } = {}) {
  const response = await fetch(`api/${route}`, {
    method: body ? "POST" : "GET",
    headers: token.get() ? { Authorization: `Bearer ${token.get()}` } : {},
    body: body && JSON.stringify(body),
    signal: AbortSignal.timeout(1000 * seconds),
  });
  const answer = await response.json();
  if (!response.ok) throw new Refusal(response.status, answer);
  return answer;
}
