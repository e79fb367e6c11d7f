"""Everyday use of redis-py against the port in the first argument."""

import sys

import redis

for protocol in (2, 3, None):
    chosen = {"protocol": protocol} if protocol else {}
    client = redis.Redis("127.0.0.1", int(sys.argv[1]), db=9, password="secret", client_name="test", **chosen)
    assert client.ping() and client.flushdb()
    assert client.set("counter", 1, ex=9999) and client.ttl("counter") > 9000

    # More than the sockets hold in either direction, all sent before anything is read.
    pipeline = client.pipeline(transaction=False)
    for index in range(2000):
        pipeline.set(f"key:{index}", b"\xff" * 10_000).get(f"key:{index}")
    assert pipeline.execute() == [True, b"\xff" * 10_000] * 2000
    assert len(list(client.scan_iter("key:*"))) == 2000

    client.hset("hash", mapping={index: index for index in range(300)})
    assert dict(client.hscan_iter("hash")) == client.hgetall("hash")
    assert client.hexpire("hash", 9999, "1", "none") == [1, -2]
    client.zadd("scores", {"ada": 1.5})
    assert [tuple(pair) for pair in client.zrange("scores", 0, -1, withscores=True)] == [(b"ada", 1.5)]
    entry = client.xadd("events", {"kind": "login"})
    assert client.xrange("events") == [(entry, {b"kind": b"login"})]
    assert client.xinfo_stream("events")["length"] == 1
    assert client.restore("copy", 0, client.dump("hash")) and client.hlen("copy") == 300

    def increment(transaction):
        value = int(transaction.get("counter"))
        transaction.multi()
        transaction.set("counter", value + 1)

    assert client.transaction(increment, "counter") == [True]
    assert client.info()["db9"]["keys"] == client.dbsize()
    assert client.config_get("databases") and client.command()["get"]["arity"] == 2
    assert client.client_info()["name"] == "test"
    assert client.save() and client.lastsave() and client.memory_usage("hash") > 0
    try:
        client.eval("return 1", 0)
        raise AssertionError("EVAL was accepted")
    except redis.ResponseError as error:
        assert "scripting" in str(error)
    print(protocol)
