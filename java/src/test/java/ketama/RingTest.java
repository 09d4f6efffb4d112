package ketama;

import static org.junit.Assert.assertEquals;
import static org.junit.Assert.assertNotEquals;
import static org.junit.Assert.assertThrows;
import static org.junit.Assert.assertTrue;

import java.io.IOException;
import java.nio.charset.StandardCharsets;
import java.nio.file.Files;
import java.nio.file.Path;
import java.time.Duration;
import java.util.List;
import java.util.Map;
import java.util.Optional;
import java.util.concurrent.CompletableFuture;
import java.util.concurrent.CountDownLatch;
import java.util.concurrent.TimeUnit;
import java.util.concurrent.atomic.AtomicInteger;
import java.util.stream.Collectors;
import org.junit.Rule;
import org.junit.Test;
import org.junit.rules.TemporaryFolder;

/** It runs in the directory java/. */
public class RingTest {
    private static final String ZONED = "#ketama dialect=stable\na:1 40 zone=x\n[::1] 50 zone=x\n/run/c 60 zone=y\n";

    @Rule public final TemporaryFolder folder = new TemporaryFolder();

    private Path file(String text) throws IOException {
        return Files.writeString(folder.getRoot().toPath().resolve("pool"), text);
    }

    @Test
    public void placesKeysAsTheRealProgramsDid() throws IOException {
        int checked = 0;
        for (String program : List.of("libketama", "spymemcached", "twemproxy")) {
            try (var listing = Files.newDirectoryStream(Path.of("../tests/vectors", program), "*.servers")) {
                for (Path servers : listing) {
                    try (Ring ring = Ring.open(servers)) {
                        for (String line : Files.readAllLines(Path.of(servers.toString().replace(".servers", ".tsv")))) {
                            String[] row = line.split("\t");
                            assertEquals(row[1], ring.lookup(row[0]));
                            assertEquals(row[1], ring.lookup(row[0].getBytes(StandardCharsets.UTF_8)));
                            assertEquals(Map.of(row[1], List.of(row[0], row[0])), ring.group(List.of(row[0], row[0])));
                            checked++;
                        }
                    }
                }
            }
        }
        assertTrue(checked > 1000);
    }

    @Test
    public void skipsServersAndZonesThatAreDown() throws IOException {
        try (Ring ring = Ring.open(file(ZONED))) {
            assertEquals(List.of(40L, 50L, 60L), ring.servers().stream().map(Server::weight).collect(Collectors.toList()));
            assertEquals(Optional.of("y"), ring.servers().get(2).zone());
            assertEquals(Optional.empty(), ring.servers().get(2).endpoint(7));
            assertEquals(7, ring.servers().get(1).endpoint(7).orElseThrow().getPort());
            for (String key : List.of("", "a\0b", "\u00e9", "key")) {
                assertEquals(ring.lookup(key), ring.replicas(key, 9).get(0));
                assertTrue(ring.replicas(key, 2).contains("/run/c"));
                assertEquals("/run/c", ring.lookup(key, List.of("x")));
                assertEquals(List.of("[::1]"), ring.replicas(key, 3, List.of("zone=y", "a:1", "unknown")));
                assertThrows(KetamaException.class, () -> ring.group(List.of(key), List.of("x", "y")));
            }
            assertThrows(IllegalArgumentException.class, () -> ring.replicas("key", 0));
            assertThrows(NullPointerException.class, () -> ring.lookup((byte[]) null));
        }
    }

    @Test
    public void aWatchKeepsTheLastGoodRing() throws IOException {
        Path bad = file("#ketama dialect=nonsense\n");
        assertTrue(assertThrows(KetamaException.class, () -> Ring.open(bad)).getMessage().contains("nonsense"));
        Watch watch = Watch.open(file(ZONED), Duration.ZERO);
        Ring first = watch.ring();
        file("#ketama dialect=nonsense\n");
        assertEquals(first.fingerprint(), watch.ring().fingerprint());
        assertTrue(watch.error().orElseThrow().contains("nonsense"));
        long changes = watch.changes();
        file("b:1 1 \n");
        assertEquals(changes + 1, watch.changes());
        Ring second = watch.ring();
        watch.close();
        assertThrows(IllegalStateException.class, watch::ring);
        assertNotEquals(first.fingerprint(), second.fingerprint());
        assertEquals(List.of(), first.warnings());
    }

    @Test
    public void closingUnderOtherThreadsIsAnException() throws IOException {
        for (int turn = 0; turn < 200; turn++) {
            Ring ring = Ring.open(file("a:" + turn + " 1\n"));
            String address = "a:" + turn;
            var user = CompletableFuture.runAsync(() -> assertThrows(IllegalStateException.class, () -> {
                while (true) {
                    assertEquals(address, ring.lookup("key"));
                }
            }));
            Ring.open(file("b:1 1\n")).close();
            ring.close();
            ring.close();
            user.join();
        }
    }

    @Test
    public void aPointerIsFreedOnceAfterItsLastUseOrWhenForgotten() throws InterruptedException {
        AtomicInteger frees = new AtomicInteger();
        Handle handle = new Handle(this, 1, pointer -> frees.incrementAndGet());
        assertEquals(0, (int) handle.use(pointer -> {
            handle.close();
            return frees.get();
        }));
        handle.close();
        assertEquals(1, frees.get());

        CountDownLatch freed = new CountDownLatch(1);
        new Handle(new Object(), 1, pointer -> freed.countDown());
        for (int tries = 0; tries < 600 && !freed.await(100, TimeUnit.MILLISECONDS); tries++) {
            System.gc();
        }
        assertEquals(0, freed.getCount());
    }
}
