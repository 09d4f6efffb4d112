/* The whole of ketama_ring.h. */

#include "check.h"

#include <ketama_ring.h>

static const char *const ADDRESSES[] = {"127.0.0.1:11211", "127.0.0.1:11212",
                                        "a-long-name.cache.example.com:11211"};
static const uint64_t WEIGHTS[] = {600, 400, 500};

static void three_ways_give_the_continuum(void)
{
    write_file("pool", TWO_SERVERS);
    ketama_continuum rolled = roll("pool");
    ketama_ring *rings[] = {
        ketama_ring_open("pool"),
        ketama_ring_parse(TWO_SERVERS "beyond the length", strlen(TWO_SERVERS)),
        ketama_ring_new(ADDRESSES, WEIGHTS, 2, NULL),
    };
    for (int i = 0; i < 3; i++) {
        ketama_point points[320];
        CHECK(ketama_ring_count(rings[i]) == 2 && ketama_ring_weight(rings[i], 1) == 400);
        CHECK(!ketama_ring_address(rings[i], 2) && ketama_ring_weight(rings[i], 2) == 0);
        CHECK(ketama_ring_position(rings[i], "test", 4) == 3446378249u);
        CHECK(ketama_ring_lookup_point(rings[i], "test", 4).position == TEST_POINT);
        CHECK(ketama_ring_points(rings[i], points, 320) == 320);
        for (int point = 0; point < 320; point++)
            CHECK(points[point].position == ((mcs *)rolled->array)[point].point);
        for (int number = 0; number < 1000; number++) {
            char key[16];
            uint32_t server = ketama_ring_lookup(rings[i], key, sprintf(key, "%d", number));
            CHECK(strcmp(ketama_ring_address(rings[i], server),
                         ketama_get_server(key, rolled)->ip) == 0);
        }
        ketama_ring_free(rings[i]);
    }
    ketama_smoke(rolled);
}

/* Each key has an allocation of its exact size, so valgrind sees any read past its end. */
static void many_equals_one_at_a_time(const ketama_ring *ring)
{
    enum { COUNT = 301 };
    const char *keys[COUNT];
    size_t lens[COUNT];
    uint32_t servers[COUNT + 1];
    for (size_t i = 0; i < COUNT; i++) {
        char *key = malloc(lens[i] = i * 7 % COUNT);
        for (size_t byte = 0; byte < lens[i]; byte++)
            key[byte] = (char)(byte % 3 ? i + byte : 0);
        keys[i] = key;
    }
    for (size_t count = 0; count <= COUNT; count += count < 70 ? 1 : 77) {
        servers[count] = 12345;
        ketama_ring_lookup_many(ring, keys, lens, count, servers);
        CHECK(servers[count] == 12345);
        for (size_t i = 0; i < count; i++)
            CHECK(servers[i] == ketama_ring_lookup(ring, keys[i], lens[i]));
    }
    for (size_t i = 0; i < COUNT; i++)
        free((char *)keys[i]);
    /* MD5 of "a\0b" starts 70 35 0f 60, and of nothing d4 1d 8c d9. */
    CHECK(ketama_ring_position(ring, "a\0b", 3) == 0x600f3570 &&
          ketama_ring_position(ring, NULL, 0) == 0xd98c1dd4);
}

static void replicas_and_failover(const ketama_ring *ring)
{
    uint32_t order[5];
    uint8_t down[3] = {0};
    CHECK(ketama_ring_replicas(ring, "key", 3, order, 2) == 2 &&
          ketama_ring_replicas(ring, "key", 3, order, 5) == 3);
    CHECK(order[0] == ketama_ring_lookup(ring, "key", 3) &&
          order[0] == ketama_ring_lookup_skipping(ring, "key", 3, NULL));
    for (int i = 0; i < 3; i++) {
        CHECK(ketama_ring_lookup_skipping(ring, "key", 3, down) == order[i]);
        down[order[i]] = 255;
    }
    CHECK(ketama_ring_lookup_skipping(ring, "key", 3, down) == KETAMA_NO_SERVER);
}

static void shares_ranges_and_diffs(void)
{
    ketama_ring *old = ketama_ring_new(ADDRESSES, NULL, 2, "stable");
    ketama_ring *grown = ketama_ring_with_server(old, ADDRESSES[2], 40);
    ketama_ring *back = ketama_ring_without_server(grown, ADDRESSES[2]);
    ketama_ring *other = ketama_ring_new(ADDRESSES, NULL, 2, "twemproxy hash=murmur");
    double shares[3], owned = 0, planned = 0;
    ketama_diff diff;
    CHECK(ketama_ring_weight(old, 0) == 40 && ketama_ring_shares(grown, shares, 3) == 3);

    size_t count = ketama_ring_ranges(grown, NULL, 0);
    ketama_range *ranges = malloc(count * sizeof *ranges);
    CHECK(ketama_ring_ranges(grown, ranges + count - 1, 1) == count &&
          ketama_ring_ranges(grown, ranges, count) == count);
    CHECK(ranges[0].first == 0 && ranges[count - 1].last == UINT32_MAX);
    for (size_t i = 0; i < count; i++)
        owned +=
            ranges[i].server == 2 ? (ranges[i].last - ranges[i].first + 1.0) / 4294967296.0 : 0;
    free(ranges);

    count = ketama_ring_transfers(old, grown, NULL, 0);
    ketama_transfer *plan = malloc(count * sizeof *plan);
    CHECK(ketama_ring_transfers(old, grown, plan, count) == count);
    for (size_t i = 0; i < count; i++) {
        CHECK(plan[i].from < 2 && plan[i].to == 2);
        planned += (plan[i].last - plan[i].first + 1.0) / 4294967296.0;
    }
    free(plan);

    CHECK(ketama_ring_diff(old, grown, &diff) == 1 && diff.exact && diff.needless == 0);
    CHECK(diff.moved > 0.25 && diff.moved == shares[2] && diff.moved == owned &&
          diff.moved == planned);
    CHECK(diff.least_possible == diff.moved && diff.modulo > 0.666 && diff.modulo < 0.667);
    CHECK(ketama_ring_diff(old, back, &diff) == 1 && diff.moved == 0);
    CHECK(ketama_ring_diff(old, other, &diff) == 1 && !diff.exact &&
          ketama_ring_transfers(old, other, NULL, 0) == 0);
    ketama_ring_free(old);
    ketama_ring_free(grown);
    ketama_ring_free(back);
    ketama_ring_free(other);
}

static void warnings_are_handed_over(void)
{
    write_file("warned", "a:1 600\nb:1 300");
    ketama_ring *first = ketama_ring_open("warned"), *second = ketama_ring_open("warned");
    CHECK(strstr(ketama_ring_warning(first, 0), "warned: line 2") &&
          !ketama_ring_warning(first, 1));
    CHECK(strstr(ketama_ring_first_report(first), "weight 30") &&
          !ketama_ring_first_report(second));
    ketama_ring_free(first);
    ketama_ring_free(second);
}

static void failures_have_reasons(const ketama_ring *ring)
{
    const char *holed[] = {"a:1", NULL}, *padded[] = {"a:1\n"};
    CHECK(!ketama_ring_open("missing")), CHECK_ERROR("No such file");
    CHECK(!ketama_ring_open(NULL)), CHECK_ERROR("NULL");
    CHECK(!ketama_ring_parse("a:1 x", 5)), CHECK_ERROR("line 1");
    CHECK(!ketama_ring_parse(NULL, 5)), CHECK_ERROR("NULL");
    CHECK(!ketama_ring_new(NULL, NULL, 0, NULL)), CHECK_ERROR("No valid server");
    CHECK(!ketama_ring_new(NULL, NULL, 1, NULL)), CHECK_ERROR("NULL");
    CHECK(!ketama_ring_new(holed, NULL, 2, NULL)), CHECK_ERROR("NULL");
    CHECK(!ketama_ring_new(padded, NULL, 1, NULL)), CHECK_ERROR("blank");
    CHECK(!ketama_ring_new(ADDRESSES, NULL, 2, "nope")), CHECK_ERROR("haproxy");
    CHECK(!ketama_ring_with_server(ring, ADDRESSES[0], 1)), CHECK_ERROR("already");
    CHECK(!ketama_ring_with_server(ring, "new:1", 0)), CHECK_ERROR("weight");
    CHECK(!ketama_ring_without_server(ring, "new:1")), CHECK_ERROR("not in the list");
    CHECK(!ketama_ring_with_server(NULL, "a", 1) && !ketama_ring_with_server(ring, NULL, 1));
    CHECK(!ketama_ring_without_server(NULL, "a") && !ketama_ring_without_server(ring, NULL));
}

static void null_is_harmless(const ketama_ring *ring)
{
    const char *keys[] = {NULL, NULL, "key"};
    size_t lens[] = {0, 1, 3};
    uint32_t servers[3];
    ketama_diff diff;
    ketama_ring_free(NULL);
    CHECK(ketama_ring_lookup(NULL, "key", 3) == KETAMA_NO_SERVER &&
          ketama_ring_lookup(ring, NULL, 3) == KETAMA_NO_SERVER);
    CHECK(ketama_ring_lookup_skipping(NULL, "key", 3, NULL) == KETAMA_NO_SERVER);
    CHECK(ketama_ring_lookup_point(NULL, "key", 3).server == KETAMA_NO_SERVER &&
          !ketama_ring_position(NULL, "key", 3));
    CHECK(!ketama_ring_count(NULL) && !ketama_ring_address(NULL, 0) &&
          !ketama_ring_weight(NULL, 0));
    CHECK(!ketama_ring_warning(NULL, 0) && !ketama_ring_first_report(NULL) &&
          !ketama_ring_first_report(ring));
    CHECK(!ketama_ring_replicas(NULL, "key", 3, servers, 3) &&
          !ketama_ring_replicas(ring, "key", 3, NULL, 3));
    CHECK(!ketama_ring_points(NULL, NULL, 0) && !ketama_ring_shares(NULL, NULL, 0) &&
          !ketama_ring_ranges(NULL, NULL, 0));
    CHECK(!ketama_ring_diff(NULL, ring, &diff) && !ketama_ring_diff(ring, NULL, &diff) &&
          !ketama_ring_diff(ring, ring, NULL));
    CHECK(!ketama_ring_transfers(NULL, ring, NULL, 0) && !ketama_redis_slot(NULL, 1));

    ketama_ring_lookup_many(ring, keys, lens, 3, NULL);
    ketama_ring_lookup_many(ring, keys, lens, 3, servers);
    CHECK(servers[0] == ketama_ring_lookup(ring, "", 0) && servers[1] == KETAMA_NO_SERVER);
    for (int missing = 0; missing < 3; missing++) {
        servers[2] = 0;
        ketama_ring_lookup_many(missing == 0 ? NULL : ring, missing == 1 ? NULL : keys,
                                missing == 2 ? NULL : lens, 3, servers);
        CHECK(servers[2] == KETAMA_NO_SERVER);
    }
}

int main(void)
{
    ketama_ring *ring = ketama_ring_new(ADDRESSES, WEIGHTS, 3, NULL);
    CHECK(strcmp(ketama_ring_address(ring, 2), ADDRESSES[2]) == 0);
    three_ways_give_the_continuum();
    many_equals_one_at_a_time(ring);
    replicas_and_failover(ring);
    shares_ranges_and_diffs();
    warnings_are_handed_over();
    failures_have_reasons(ring);
    null_is_harmless(ring);
    ketama_ring_free(ring);
    CHECK(ketama_jump_bucket(13496920321472363823u, 128) == 48 && ketama_jump_bucket(1, 0) == -1);
    CHECK(ketama_redis_slot("123456789", 9) == 12739);
    printf("%s", ketama_library_version());
    return 0;
}
