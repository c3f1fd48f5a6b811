// Bounds, approvals and learning, against the real filesystem and git servers.
import assert from "node:assert/strict";
import { execFileSync } from "node:child_process";
import { existsSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { openBrowser } from "./support/browser.mjs";
import { clients, withKey } from "./support/clients.mjs";
import { folder, serve } from "./support/programs.mjs";

const git = (cwd, ...args) => execFileSync("git", args, { cwd, encoding: "utf8", stdio: "pipe" });
const text = (result) => result.content[0].text;

/** Two repositories, `site` and `site-admin`, and a link from the first into the second. */
function projects() {
  const root = folder();
  for (const name of ["site", "site-admin"]) {
    mkdirSync(join(root, name));
    writeFileSync(join(root, name, "notes.txt"), `Notes of ${name}.`);
    git(join(root, name), "init");
    git(join(root, name), "config", "user.name", "Test");
    git(join(root, name), "config", "user.email", "test@example.com");
    git(join(root, name), "commit", "--allow-empty", "-m", `Start ${name}`);
  }
  writeFileSync(join(root, "site/.env"), "KEY=secret");
  symlinkSync("../site-admin", join(root, "site/out"));
  return root;
}

function configured(servers) {
  const file = join(folder(), "leastwise.yaml");
  writeFileSync(file, JSON.stringify({ servers }));
  return file;
}

/** A real client, whose user types `fields` into the consent page and ticks `scope`. */
async function consenting(t, gateway, client, { fields = {}, scope, visit }) {
  const user = await openBrowser(t);
  const decide = async () => {
    for (const [name, value] of Object.entries(fields))
      await user.page.fill(`[name='${name}']`, value);
    if (scope) await user.page.check(`[value='${scope}']`);
    await user.press("Approve");
  };
  const options = { name: client, url: gateway.url, callback: user.callback, visit };
  return {
    user,
    agent: clients[client](t, { ...options, authorize: (url) => user.authorize(url, decide) }),
  };
}

test("an agent that is granted one folder reaches no other", async (t) => {
  const root = projects();
  const gateway = await serve(t, ["--name", "files", "--", "mcp-server-filesystem", root]);
  const choice = { fields: { "bound.folder": "site" }, scope: "files:write" };
  const { agent } = await consenting(t, gateway, "Python mcp", choice);
  const [inside, neighbour] = [`${root}/site/notes.txt`, `${root}/site-admin/notes.txt`];

  assert.equal(text(await agent.call("read_text_file", { path: inside })), "Notes of site.");
  for (const [tool, args] of [
    ["read_text_file", { path: neighbour }],
    ["read_text_file", { path: `${root}/site/../site-admin/notes.txt` }],
    ["read_text_file", { path: `${root}/site/out/notes.txt` }],
    ["read_text_file", { path: `${root}/site/.env` }],
    ["read_multiple_files", { paths: [inside, neighbour] }],
    ["move_file", { source: `${root}/site/.env`, destination: `${root}/site/env.txt` }],
    ["write_file", { path: `${root}/site/out/planted.txt`, content: "x" }],
  ]) {
    await assert.rejects(agent.call(tool, args), /the bound `folder`/);
  }
  assert(!existsSync(`${root}/site-admin/planted.txt`) && !existsSync(`${root}/site/env.txt`));
  assert.doesNotMatch(gateway.output(), /warning/);
});

test("an agent that is granted one repository reaches no other", async (t) => {
  const root = projects();
  const gateway = await serve(t, ["--name", "git", "--", "mcp-server-git"]);
  const choice = { fields: { "bound.repository": `${root}/site` } };
  const { agent } = await consenting(t, gateway, "Python mcp", choice);

  assert.match(text(await agent.call("git_log", { repo_path: `${root}/site` })), /Start site/);
  for (const path of ["site-admin", "site/../site-admin", "site/out"]) {
    await assert.rejects(agent.call("git_log", { repo_path: `${root}/${path}` }), /the bound/);
  }
  const tools = (await agent.list()).tools.map((tool) => tool.name);
  assert(tools.includes("git_diff_staged") && !tools.includes("git_commit"));
});

test("a write waits for approval in Chromium, and runs once under 20 retries", async (t) => {
  const root = projects();
  const notes = `${root}/site/notes.txt`;
  const scopes = { "files:write": { approval: "always" } };
  const files = { preset: "filesystem", command: ["mcp-server-filesystem", root], scopes };
  const gateway = await serve(t, ["--config", configured({ files })]);
  const { agent, user } = await consenting(t, gateway, "TypeScript sdk", { scope: "files:write" });
  const edits = [{ oldText: "Notes", newText: "Notes again" }];
  const edit = () => agent.call("edit_file", { path: notes, edits });

  const link = text(await edit()).match(/http\S+/)[0];
  assert.equal(readFileSync(notes, "utf8"), "Notes of site.");
  await user.page.goto(`${gateway.origin}/account`);
  await user.page.getByRole("link", { name: "wants edit_file" }).click();
  assert.equal(user.page.url(), link);
  await user.page.getByText("Notes again").waitFor();
  await user.press("Approve");
  await user.page.getByText("Approved.").waitFor();
  const retries = await Promise.all(Array.from({ length: 20 }, edit));

  assert.equal(retries.filter((result) => !result.isError).length, 1);
  assert.equal(readFileSync(notes, "utf8"), "Notes again of site.");
});

test("a client that can open links asks its user by itself, and the commit is made once", async (t) => {
  const root = projects();
  const repo_path = `${root}/site`;
  const command = ["mcp-server-git", "--repository", repo_path];
  const server = { preset: "git", command, tools: { git_commit: { approval: "always" } } };
  const gateway = await serve(t, ["--config", configured({ git: server })]);
  let approving;
  const visit = (url) => {
    approving = user.page.goto(url).then(() => user.press("Approve"));
  };
  const { agent, user } = await consenting(t, gateway, "Python mcp", { scope: "git:write", visit });

  await agent.call("git_add", { repo_path, files: ["notes.txt"] });
  const committed = await agent.call("git_commit", { repo_path, message: "Add notes" });
  await approving;

  assert(!committed.isError, text(committed));
  assert.equal(git(repo_path, "log", "--format=%s"), "Add notes\nStart site\n");
});

test("a policy learned from a run allows that run, and denies a call outside it", async (t) => {
  const root = projects();
  const config = configured({
    files: { preset: "filesystem", command: ["mcp-server-filesystem", root] },
    git: { preset: "git", command: ["mcp-server-git"] },
  });
  const connect = async (gateway) => {
    const to = (name) =>
      withKey(t, `${gateway.origin}/mcp/${name}`, gateway.key(name, `${name}:write`));
    const servers = { files: await to("files"), git: await to("git") };
    return ([server, name, args]) => servers[server].callTool({ name, arguments: args });
  };
  const run = [
    ["files", "list_directory", { path: `${root}/site` }],
    ["files", "write_file", { path: `${root}/site/new.txt`, content: "New." }],
    ["git", "git_status", { repo_path: `${root}/site` }],
  ];
  const recording = await serve(t, ["--config", config, "--observe"]);
  const record = await connect(recording);
  for (const call of run) await record(call);
  await recording.logged({ tool: "git_status" });

  const learned = join(folder(), "learned.yaml");
  writeFileSync(learned, recording.command("policy", "learn", "--config", config));
  assert.match(recording.command("policy", "replay", learned), /^0 would be .* 3 the same, and 0/);
  const enforced = await connect(await serve(t, ["--config", learned]));

  for (const call of run) assert(!(await enforced(call)).isError);
  for (const [call, why] of [
    [["files", "list_directory", { path: `${root}/site-admin` }], /the bound/],
    [["files", "write_file", { path: `${root}/site/notes.txt`, content: "" }], /the bound/],
    [["git", "git_status", { repo_path: `${root}/site-admin` }], /the bound/],
    [["git", "git_reset", { repo_path: `${root}/site` }], /in no scope/],
  ]) {
    await assert.rejects(enforced(call), why);
  }
});
