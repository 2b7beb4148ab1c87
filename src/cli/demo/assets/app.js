const tokens = await (await fetch("/api/v2/tokens")).json();
document.querySelector("#tokens")?.append(JSON.stringify(tokens, null, 2));
