// Signing in with GitHub: our own fake, which is held to GitHub's schemas, and an independent one.
import assert from "node:assert/strict";
import { createHash, createHmac, randomUUID } from "node:crypto";
import { writeFileSync } from "node:fs";
import { createRequire } from "node:module";
import { join } from "node:path";
import { test } from "node:test";
import Ajv from "ajv";
import { createEmulator } from "emulate";
import { openBrowser } from "./support/browser.mjs";
import { clients } from "./support/clients.mjs";
import {
  configFile,
  E2E,
  folder,
  freePort,
  reservePort,
  serve,
  start,
} from "./support/programs.mjs";

const require = createRequire(import.meta.url);
const CLIENT = { client_id: "the-client", client_secret: "the-client-secret" };
const WEBHOOK_SECRET = "the-webhook-secret";

async function fakeGithub(t) {
  const script = join(E2E, "../../crates/leastwise/tests/fixtures/fake_github.py");
  const url = await start(t, "python3", [script]).printed(/http:\S+/);
  const set = (state) => fetch(`${url}/control`, { method: "POST", body: JSON.stringify(state) });
  return { url, set, arrives: (id, user) => set({ visitor: id, users: { [id]: user } }) };
}

function example(event, action) {
  const { examples } = require("@octokit/webhooks-examples").find(({ name }) => name === event);
  return structuredClone(examples.find((payload) => payload.action === action));
}

async function deliver(origin, event, payload) {
  const body = JSON.stringify(payload);
  const signature = `sha256=${createHmac("sha256", WEBHOOK_SECRET).update(body).digest("hex")}`;
  const headers = {
    "x-github-event": event,
    "x-github-delivery": randomUUID(),
    "x-hub-signature-256": signature,
  };
  assert.equal(
    (await fetch(`${origin}/webhooks/github`, { method: "POST", headers, body })).status,
    200,
  );
}

test("a member signs in from a real client, a pending one is told why, and a webhook ends it", async (t) => {
  const left = example("membership", "removed");
  const org = { id: left.organization.id, login: left.organization.login };
  const member = {
    login: left.member.login,
    orgs: [org],
    teams: [{ id: left.team.id, slug: "dev", org }],
  };
  const [github, docs] = [await fakeGithub(t), folder()];
  writeFileSync(join(docs, "hello.txt"), "Hello.");
  const flags = [
    "--github-client-id",
    CLIENT.client_id,
    "--github-web-url",
    github.url,
    "--allow",
    `team:${org.login}/dev`,
  ];
  const env = {
    LEASTWISE_GITHUB_CLIENT_SECRET: CLIENT.client_secret,
    LEASTWISE_GITHUB_WEBHOOK_SECRET: WEBHOOK_SECRET,
  };
  const gateway = await serve(
    t,
    [...flags, "--name", "files", "--", "mcp-server-filesystem", docs],
    { env },
  );
  const user = await openBrowser(t);
  const enter = () => user.follow("Continue with GitHub");

  await github.arrives(5, { login: "newcomer", orgs: [{ ...org, state: "pending" }] });
  await user.page.goto(gateway.origin);
  await user.page.screenshot({
    path: join(E2E, "../../target/screenshots/providers-light.png"),
    caret: "initial",
  });
  await enter();
  await user.page.getByText(`invitation to the GitHub org ${org.login} is still pending`).waitFor();

  // The examples have no removal from an org, which has the shape of an addition.
  const removed = {
    ...example("organization", "member_added"),
    action: "member_removed",
    organization: left.organization,
  };
  removed.membership.user = left.member;
  const revoked = { ...example("github_app_authorization", "revoked"), sender: left.member };
  const deleted = {
    ...example("team", "deleted"),
    team: left.team,
    organization: left.organization,
  };

  await github.arrives(left.member.id, member);
  for (const [event, payload] of [
    ["membership", left],
    ["organization", removed],
    ["team", deleted],
    ["github_app_authorization", revoked],
  ]) {
    user.signInBy(enter);
    const agent = clients["TypeScript sdk"](t, {
      name: event,
      url: gateway.url,
      callback: user.callback,
      authorize: user.authorize,
    });
    const read = () => agent.call("read_text_file", { path: join(docs, "hello.txt") });
    assert.equal((await read()).content[0].text, "Hello.");
    await gateway.logged({
      tool: "read_text_file",
      oauth_client_name: event,
      user: member.login.toLowerCase(),
    });

    await deliver(gateway.origin, event, payload);
    user.signInBy(() => assert.fail("sent to sign in again"));
    await assert.rejects(read(), /sent to sign in again/);
    await gateway.logged({ oauth_client_name: event, status: 401, auth_result: "revoked" });
  }
});

test("an admin creates the GitHub App in one click, and it signs people in", async (t) => {
  const github = await fakeGithub(t);
  await github.arrives(1, { login: "ada" });
  const flags = ["--github-web-url", github.url, "--allow", "user:ada"];
  const gateway = await serve(t, [...flags, "--", "mcp-server-filesystem", folder()]);
  const user = await openBrowser(t);
  await user.page.goto(`${gateway.origin}/admin/github`);
  await user.signIn();
  await user.press("Create the GitHub App");
  await user.page.waitForURL(/installations\/new/);

  await user.page.goto(gateway.origin);
  await user.press("Sign out");
  await user.follow("Continue with GitHub");
  await user.page.waitForURL(/\/account$/);
  assert.equal((await user.me(gateway.origin)).user.name, "ada");
});

test("a sign-in works against emulate", async (t) => {
  const [ours, port] = [await reservePort(), await freePort()];
  const url = `http://127.0.0.1:${port}`;
  const app = {
    ...CLIENT,
    name: "Leastwise",
    redirect_uris: [`http://127.0.0.1:${ours.port}/sign-in/github/callback`],
  };
  const seed = { github: { users: [{ login: "octocat" }], oauth_apps: [app] } };
  const emulator = await createEmulator({ service: "github", port, seed });
  t.after(() => emulator.close());
  const github = { ...CLIENT, web_url: url, api_url: url, allow: "user:OctoCat" };
  const config = configFile({
    sign_in: { github },
    admins: "user:octocat",
    servers: { files: { command: ["mcp-server-filesystem", folder()] } },
  });
  const gateway = await serve(t, ["--config", config], { fresh: true, port: await ours.release() });
  assert.doesNotMatch(gateway.output(), /setup/);

  const user = await openBrowser(t);
  await user.page.goto(gateway.origin);
  await user.follow("Continue with GitHub");
  await user.page.getByRole("button", { name: /octocat/ }).click();
  await user.page.waitForURL(/\/account$/);
  const me = await user.me(gateway.origin);
  assert.deepEqual([me.user.name, me.user.is_instance_admin], ["octocat", true]);
});

test("the fake's replies fit GitHub's own schemas", async (t) => {
  const github = await fakeGithub(t);
  const org = { id: 100, login: "acme" };
  await github.arrives(1, {
    login: "ada",
    orgs: [org, { id: 2, login: "later", state: "pending" }],
    teams: [{ id: 7, slug: "dev", org }],
  });
  const trip = {
    redirect_uri: "http://127.0.0.1/back",
    state: "1",
    code_challenge: createHash("sha256").update("v").digest("base64url"),
  };
  const back = await fetch(`${github.url}/login/oauth/authorize?${new URLSearchParams(trip)}`, {
    redirect: "manual",
  });
  const code = new URL(back.headers.get("location")).searchParams.get("code");
  const body = new URLSearchParams({ ...CLIENT, ...trip, code, code_verifier: "v" });
  const { access_token } = await (
    await fetch(`${github.url}/login/oauth/access_token`, { method: "POST", body })
  ).json();

  const { paths, components } = require("@octokit/openapi/generated/api.github.com.json");
  const ajv = new Ajv({ strict: false, validateFormats: false, validateSchema: false });
  const routes = [
    "/user",
    "/user/memberships/orgs",
    "/user/teams",
    "/user/emails",
    "/users/{username}",
  ].map((path) => ["get", path]);
  for (const [method, route] of [...routes, ["post", "/app-manifests/{code}/conversions"]]) {
    const path = route.replace("{username}", "ada").replace("{code}", "made");
    const reply = await fetch(`${github.url}/api/v3${path}`, {
      method,
      headers: { authorization: `Bearer ${access_token}` },
    });
    const { schema } = paths[route][method].responses[reply.status].content["application/json"];
    const [fits, answer] = [ajv.compile({ ...schema, components }), await reply.json()];
    assert(reply.ok && Object.keys(answer).length > 0);
    assert(fits(answer), `${route}: ${ajv.errorsText(fits.errors)}`);
  }
});
