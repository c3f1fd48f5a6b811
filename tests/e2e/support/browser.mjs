// A person at real Chromium.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { chromium } from "playwright-core";
import { listen, OWNER } from "./programs.mjs";

export async function openBrowser(t) {
  const browser = await chromium.launch({
    executablePath: execFileSync("sh", ["-c", "command -v chromium"], { encoding: "utf8" }).trim(),
    args: ["--disable-quic", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"],
  });
  const page = await browser.newPage();
  const violations = [];
  page.on("console", (message) => {
    if (message.text().includes("Content Security Policy")) violations.push(message.text());
  });
  t.after(() => browser.close());

  const press = (name) => page.getByRole("button", { name, exact: true }).first().click();
  const signIn = async (button = "Sign in", password = OWNER.password, email = OWNER.email) => {
    await page.fill("[name=email]", email);
    await page.fill("[name=password]", password);
    await press(button);
  };
  let enter = signIn;
  // Another origin than the gateway's, as a real client's is.
  const callback = `${await listen(t, (_, response) => response.end("Back in the app."))}/callback`;

  return {
    page,
    press,
    signIn,
    callback,
    violations,
    /** Puts another way in the place of the owner's password. */
    signInBy(way) {
      enter = way;
    },
    follow: (name) => page.getByRole("link", { name }).click(),
    me: async (origin) => (await page.request.get(`${origin}/api/v1/me`)).json(),
    /** Follows an authorization URL to its end, and returns the parameters that the client got. */
    async authorize(url, decide = () => press("Approve"), end = callback) {
      await page.goto(String(url));
      if (page.url().includes("/sign-in")) await enter();
      await page.getByRole("button", { name: "Deny" }).waitFor();
      await decide();
      await page.waitForURL((url) => url.href.startsWith(end));
      assert.deepEqual(violations, []);
      return new URL(page.url()).searchParams;
    },
  };
}

/** Registers a public client by hand, and returns its id and an authorization URL for it. */
export async function register(origin, name, redirect) {
  const metadata = {
    client_name: name,
    redirect_uris: [redirect],
    token_endpoint_auth_method: "none",
  };
  const request = { method: "POST", body: JSON.stringify(metadata) };
  const { client_id } = await (await fetch(`${origin}/oauth/register`, request)).json();
  const pkce = { code_challenge: "c".repeat(43), code_challenge_method: "S256" };
  const query = new URLSearchParams({ response_type: "code", client_id, ...pkce });
  return { id: client_id, url: `${origin}/oauth/authorize?${query}` };
}
