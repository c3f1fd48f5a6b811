// The README's story, with each real client, the real filesystem server and real Chromium.
import assert from "node:assert/strict";
import { existsSync, mkdirSync, readFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { openBrowser } from "./support/browser.mjs";
import { clients } from "./support/clients.mjs";
import { folder, OWNER, serve } from "./support/programs.mjs";

for (const [name, connect] of Object.entries(clients)) {
  test(`${name} reads, can't write until approved, and is revoked`, async (t) => {
    const outside = folder();
    const docs = join(outside, "docs");
    mkdirSync(docs);
    writeFileSync(join(docs, "hello.txt"), "Hello from inside.");
    writeFileSync(join(outside, "secret.txt"), "Hello from outside.");
    const server = ["npx", "--no", "@modelcontextprotocol/server-filesystem", docs];
    const gateway = await serve(t, ["--name", "files", "--", ...server], { fresh: true });

    const user = await openBrowser(t);
    await user.page.goto(await gateway.printed(/http:\S+\/setup\S+/));
    await user.signIn("Create account");
    await user.press("Sign out");

    let decide;
    const authorize = (url) => user.authorize(url, decide);
    const agent = connect(t, { name, url: gateway.url, callback: user.callback, authorize });
    const read = (path) => agent.call("read_text_file", { path });
    const write = () => agent.call("write_file", { path: join(docs, "new.txt"), content: "New." });
    const logged = (fields) => gateway.logged({ oauth_client_name: name, ...fields });

    assert.equal((await read(join(docs, "hello.txt"))).content[0].text, "Hello from inside.");
    await logged({ event: "token_issued", user: OWNER.email });
    await logged({ tool: "read_text_file", action: "allow", transport: "stdio" });
    const tools = (await agent.list()).tools.map((tool) => tool.name);
    assert(tools.includes("read_text_file") && !tools.includes("write_file"));

    await assert.rejects(read(join(outside, "secret.txt")), /outside what is allowed/);
    const allowed = await agent.call("list_allowed_directories", {});
    assert.equal(allowed.content[0].text, `Allowed directories:\n${docs}`);

    decide = () => user.press("Deny");
    await assert.rejects(write());
    assert(!existsSync(join(docs, "new.txt")));
    await logged({ tool: "write_file", status: 403, auth_result: "insufficient_scope" });

    await user.page.goto(`${gateway.origin}/account`);
    await user.press("Revoke");
    await user.page.getByText("Nothing has access").waitFor();
    await assert.rejects(read(join(docs, "hello.txt")));
    await logged({ event: "grant_revoked" });
    await logged({ status: 401, auth_result: "revoked" });

    decide = async () => {
      await user.page.check("[value='files:write']");
      await user.press("Approve");
    };
    await write();
    assert.equal(readFileSync(join(docs, "new.txt"), "utf8"), "New.");
    await logged({ tool: "write_file", action: "allow" });
  });
}

test("with no bound either, a client that offers file:/// can't widen the server", async (t) => {
  const [docs, secret] = [folder(), join(folder(), "secret.txt")];
  writeFileSync(secret, "Hello from outside.");
  const flags = ["--preset", "none", "--", "mcp-server-filesystem", docs];
  const gateway = await serve(t, flags);
  const { callback, authorize } = await openBrowser(t);
  const agent = clients["TypeScript sdk"](t, { name: "A", url: gateway.url, callback, authorize });

  await agent.list();
  const climbed = await agent.call("read_text_file", { path: secret });

  assert(climbed.isError && climbed.content[0].text.includes("outside allowed directories"));
});
