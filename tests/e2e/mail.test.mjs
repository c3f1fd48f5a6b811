// Invite links and reset links, through a real SMTP listener.
import assert from "node:assert/strict";
import { once } from "node:events";
import { text } from "node:stream/consumers";
import { test } from "node:test";
import { SMTPServer } from "smtp-server";
import { openBrowser } from "./support/browser.mjs";
import { configFile, eventually, folder, serve } from "./support/programs.mjs";

test("an invite and a reset link arrive by mail, and no reply tells who has an account", async (t) => {
  const mails = [];
  const smtp = new SMTPServer({
    authOptional: true,
    disableReverseLookup: true,
    closeTimeout: 100,
    async onData(stream, { envelope }, done) {
      const body = (await text(stream)).replaceAll("=\r\n", "").replaceAll("=3D", "=");
      mails.push({
        to: envelope.rcptTo.map(({ address }) => address),
        link: body.match(/http\S+\?\S+/)[0],
      });
      done();
    },
  });
  await once(smtp.listen(0, "127.0.0.1"), "listening");
  t.after(() => smtp.close());
  const mail = {
    smtp: `smtp://127.0.0.1:${smtp.server.address().port}`,
    from: "Leastwise <mcp@example.com>",
  };
  const config = configFile({
    mail,
    servers: { files: { command: ["mcp-server-filesystem", folder()] } },
  });
  const gateway = await serve(t, ["--config", config]);
  const { page, press, signIn, follow } = await openBrowser(t);

  await page.goto(`${gateway.origin}/admin/people`);
  await signIn();
  await page.fill("[name=email]", "ada@example.com");
  await press("Invite");
  await page.getByText("on its way by mail").waitFor();
  await press("Sign out");
  await page.goto(mails[0].link);
  await page.fill("[name=password]", "the first password");
  await press("Create account");
  await press("Sign out");

  const replies = [];
  for (const email of [
    "nobody@example.com",
    "no-one@example.com",
    "ada@example.com",
    "ada@example.com",
  ]) {
    await page.goto(`${gateway.origin}/sign-in`);
    await follow("Forgot your password?");
    await page.fill("[name=email]", email);
    await press("Send a link");
    replies.push(await page.textContent(".alert"));
  }
  assert.equal(replies[0], replies[2]);
  assert.match(replies[3], /Too many attempts/);

  await page.goto((await eventually("a reset link", () => mails[1])).link);
  await page.fill("[name=password]", "the second password");
  await press("Set password");
  await press("Sign out");
  await signIn("Sign in", "the second password", "ada@example.com");
  await page.getByText("What has access").waitFor();
  assert.deepEqual(
    mails.map(({ to }) => to),
    [["ada@example.com"], ["ada@example.com"]],
  );
});
