/* Zones, bounded loads, traffic and moving keys, through ketama_ring.h. */

#include "check.h"

#include <ketama_ring.h>

static ketama_ring *parse(const char *text)
{
    return ketama_ring_parse(text, strlen(text));
}

/* Whole zones down, and all but one server of each, against the full order filtered by hand. */
static void check_zones_down(void)
{
    enum { COUNT = 70, ZONES = 3 };
    char text[COUNT * 32] = "#ketama dialect=stable\n";
    for (int server = 0; server < COUNT; server++)
        sprintf(text + strlen(text), "h%d 4 zone=%d\n", server, server % ZONES);
    ketama_ring *ring = parse(text);
    for (int turn = 0; turn < 8 * COUNT; turn++) {
        uint8_t down[COUNT];
        uint32_t all[COUNT], found[COUNT], expected[COUNT], count = 0;
        for (int server = 0; server < COUNT; server++)
            down[server] = (uint8_t)((turn & 1 << server % ZONES) * (turn % 5 || server != turn / 8));
        CHECK(ketama_ring_replicas(ring, (char *)&turn, sizeof turn, all, COUNT) == COUNT);
        for (int wants_first = 1; wants_first >= 0; wants_first--) {
            int met[ZONES] = {0};
            for (int i = 0; i < COUNT; i++)
                if (!down[all[i]] && (met[all[i] % ZONES]++ == 0) == wants_first)
                    expected[count++] = all[i];
        }
        CHECK(ketama_ring_replicas_skipping(ring, (char *)&turn, sizeof turn, down, found, COUNT) == count);
        CHECK(!memcmp(found, expected, count * sizeof *found));
    }
    ketama_ring_free(ring);
}

int main(void)
{
    check_zones_down();
    ketama_ring *zoned = parse("#ketama dialect=stable\na zone=x\nb zone=x\nc zone=y\nd\n");
    uint32_t servers[4];
    CHECK(!strcmp(ketama_ring_zone(zoned, 2), "y") && !ketama_ring_zone(zoned, 3));
    CHECK(ketama_ring_replicas(zoned, "key", 3, servers, 4) == 4 && servers[3] < 2);
    CHECK(ketama_ring_replicas_skipping(zoned, "key", 3, (uint8_t[]){0, 0, 1, 1}, servers, 4) == 2);
    CHECK(servers[0] + servers[1] == 1);
    uint8_t down[4] = {0};
    CHECK(ketama_ring_mark_down(zoned, "zone=x", 6, down) == 2 && !memcmp(down, "\1\1\0\0", 4));
    CHECK(ketama_ring_mark_down(zoned, "y", 1, down) + ketama_ring_mark_down(zoned, "d", 1, down) == 2);
    CHECK(!memcmp(down, "\1\1\1\1", 4) && !ketama_ring_mark_down(zoned, "zone=d", 6, down));
    CHECK(!ketama_ring_mark_down(zoned, "a", 1, NULL) && !ketama_ring_mark_down(NULL, "a", 1, down));

    ketama_ring *ring = parse(TWO_SERVERS), *rest = ketama_ring_without_server(ring, "127.0.0.1:11211");
    /* The caps are ceil(11 * 1.25 * 0.6) = 9 and 6. */
    CHECK(ketama_ring_lookup_bounded(ring, "test", 4, (uint32_t[]){8, 2}, 10, 125) == 0);
    CHECK(ketama_ring_lookup_bounded(ring, "test", 4, (uint32_t[]){9, 1}, 10, 125) == 1);
    CHECK(ketama_ring_lookup_bounded(ring, "test", 4, NULL, 10, 125) == KETAMA_NO_SERVER);
    CHECK(ketama_ring_key_moves(ring, rest, "test", 4) && !ketama_ring_key_moves(ring, ring, "test", 4));

    ketama_ring *lone = parse("a:1 1\n");
    /* The start of the MD5 of the two lines that the manual defines. */
    CHECK(!strcmp(ketama_ring_fingerprint(lone), "b7611a4cc9234d83") && !ketama_ring_fingerprint(NULL));
    ketama_ring_free(lone);

    ketama_hot_key hottest[2];
    ketama_traffic *traffic = ketama_traffic_new(ring);
    ketama_ring_free(ring);
    ketama_traffic_add(traffic, "test", 4, 5);
    ketama_traffic_add(traffic, "test", 4, 2);
    ketama_traffic_add(traffic, NULL, 4, 2);
    CHECK(ketama_traffic_load(traffic, 0) == 7 && ketama_traffic_load(traffic, 1) == 0);
    CHECK(ketama_traffic_hottest(traffic, hottest, 2) == 1 && hottest[0].requests == 7);
    CHECK(hottest[0].len == 4 && !memcmp(hottest[0].key, "test", 4) && !ketama_traffic_new(NULL));
    ketama_traffic_free(traffic);
    ketama_ring_free(rest);
    ketama_ring_free(zoned);
    return 0;
}
