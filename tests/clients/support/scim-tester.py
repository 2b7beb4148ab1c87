"""Runs scim2-tester against URL with TOKEN and CA_FILE, and prints each check's result as JSON."""

import json
import ssl
import sys

from httpx2 import Client
from scim2_client.engines.httpx2 import SyncSCIMClient
from scim2_tester import check_server, filling

url, token, ca_file = sys.argv[1:]
example = filling.get_random_example_value


def example_in_domain(context, path):
    """The tester would make up a userName outside the provider's domains, which must be refused."""
    return f"{context.random_uuid()}@bank.test" if str(path).endswith("userName") else example(context, path)


filling.get_random_example_value = example_in_domain
trust = ssl.create_default_context(cafile=ca_file)
http = Client(base_url=url, headers={"Authorization": f"Bearer {token}"}, verify=trust, trust_env=False, timeout=60)
results = check_server(SyncSCIMClient(http), seed=1)
print(json.dumps([{"status": it.status.name, "title": it.title, "reason": it.reason} for it in results]))
