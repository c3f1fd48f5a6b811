// Signing in through the real oidc-provider.
import assert from "node:assert/strict";
import { test } from "node:test";
import Provider from "oidc-provider";
import { openBrowser } from "./support/browser.mjs";
import { withKey } from "./support/clients.mjs";
import { configFile, folder, listen, reservePort, serve } from "./support/programs.mjs";

async function provider(t, name, port, accounts) {
  let handle;
  const issuer = await listen(t, (request, response) => handle(request, response));
  const client = { client_id: "leastwise", client_secret: "a secret: with spaces" };
  const redirect_uris = [`http://127.0.0.1:${port}/sign-in/${name}/callback`];
  handle = new Provider(issuer, {
    clients: [{ ...client, redirect_uris, grant_types: ["authorization_code", "refresh_token"] }],
    claims: { email: ["email", "email_verified"], groups: ["groups"] },
    pkce: { required: () => true },
    rotateRefreshToken: true,
    findAccount: (_, sub) => ({ accountId: sub, claims: () => ({ sub, ...accounts[sub] }) }),
  }).callback();
  return { issuer, ...client, scopes: ["groups", "offline_access"] };
}

test("two providers sign people in, a second one is linked, and leaving a group ends a key", async (t) => {
  const { port, release } = await reservePort();
  const staff = { ada: { email: "ada@example.com", email_verified: true, groups: ["Staff"] } };
  const guests = { eve: { email: "eve@example.com", email_verified: false }, lovelace: {} };
  const oidc = {
    corp: { ...(await provider(t, "corp", port, staff)), label: "Corp", allow: "group:staff" },
    guests: { ...(await provider(t, "guests", port, guests)), allow: "domain:example.com" },
  };
  const servers = { files: { command: ["mcp-server-filesystem", folder()] } };
  const config = configFile({ sign_in: { oidc, recheck: "1s" }, servers });
  const gateway = await serve(t, ["--config", config], { port: await release() });
  const user = await openBrowser(t);
  async function beAtProvider(login) {
    await user.page.fill("[name=login]", login);
    await user.page.fill("[name=password]", "any");
    await user.press("Sign-in");
    await user.press("Continue");
    await user.page.waitForURL(`${gateway.origin}/**`);
    // Both providers are on one host, and would take each other's cookies for their own.
    await user.page.context().clearCookies({ name: /^_/ });
  }
  async function signIn(label, login) {
    await user.page.goto(`${gateway.origin}/sign-in`);
    await user.follow(`Continue with ${label}`);
    await beAtProvider(login);
  }

  await signIn("guests", "eve");
  await user.page.getByText("no verified e-mail address").waitFor();
  await signIn("Corp", "ada");
  const { id } = (await user.me(gateway.origin)).user;
  await user.follow("Sign-in");
  await user.press("Connect");
  await beAtProvider("lovelace");
  await user.press("Sign out");
  await signIn("guests", "lovelace");
  assert.equal((await user.me(gateway.origin)).user.id, id);

  const key = gateway.key("files", "files:read", "--user", "ada@example.com");
  const agent = await withKey(t, gateway.url, key);
  assert((await agent.listTools()).tools.length > 0);
  staff.ada.groups = [];
  await gateway.logged({ event: "grant_revoked", reason: "membership" });
  await assert.rejects(agent.listTools(), /invalid_token/);
});
