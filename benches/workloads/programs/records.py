"""Builds, serialises and regroups many small records."""
import json

total = 0
for round_ in range(2):
    records = [{"id": i, "name": f"item-{i}", "tags": [str(i % 7), str(i % 13)]} for i in range(100_000)]
    groups: dict[str, list[object]] = {}
    for record in json.loads(json.dumps(records)):
        groups.setdefault(record["name"][-3:], []).append(record)
    total += sum(len(group) * len(key) for key, group in groups.items())
print(total)
