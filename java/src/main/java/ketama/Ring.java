package ketama;

import static java.nio.charset.StandardCharsets.UTF_8;

import java.lang.ref.Reference;
import java.nio.file.Path;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.Collection;
import java.util.LinkedHashMap;
import java.util.List;
import java.util.Map;
import java.util.function.LongFunction;

/**
 * A pool of servers and the rule that gives each key to one of them. It never changes, and any thread may use it.
 * A String key is hashed as UTF-8. A {@code down} collection holds the addresses and zones to skip.
 */
public final class Ring implements AutoCloseable {
    private final Handle handle;
    private final List<Server> servers;

    Ring(long pointer) {
        handle = new Handle(this, Library.made(pointer), Library::ketama_ring_free);
        Server[] listed = new Server[Library.ketama_ring_count(pointer)];
        Arrays.setAll(listed, index -> new Server(pointer, index));
        servers = List.of(listed);
    }

    public static Ring open(Path file) {
        Library.load();
        return new Ring(Library.ketama_ring_open(Library.terminated(file)));
    }

    private <T> T use(LongFunction<T> call) {
        try {
            return handle.use(call);
        } finally {
            Reference.reachabilityFence(this);
        }
    }

    private byte[] flags(long ring, Collection<String> down) {
        byte[] flags = down.isEmpty() ? null : new byte[servers.size()];
        for (String name : down) {
            byte[] bytes = name.getBytes(UTF_8);
            Library.ketama_ring_mark_down(ring, bytes, bytes.length, flags);
        }
        return flags;
    }

    private String address(long ring, byte[] key, byte[] down) {
        int server = down == null
                ? Library.ketama_ring_lookup(ring, key, key.length)
                : Library.ketama_ring_lookup_skipping(ring, key, key.length, down);
        if (server == Library.NO_SERVER) {
            throw new KetamaException("every server is down");
        }
        return servers.get(server).address();
    }

    /** The address of the key's server. */
    public String lookup(String key) {
        return lookup(key.getBytes(UTF_8));
    }

    public String lookup(byte[] key) {
        return use(ring -> address(ring, key, null));
    }

    public String lookup(String key, Collection<String> down) {
        return lookup(key.getBytes(UTF_8), down);
    }

    public String lookup(byte[] key, Collection<String> down) {
        return use(ring -> address(ring, key, flags(ring, down)));
    }

    /** Up to {@code count} distinct addresses, the owner first. */
    public List<String> replicas(String key, int count) {
        return replicas(key, count, List.of());
    }

    public List<String> replicas(byte[] key, int count) {
        return replicas(key, count, List.of());
    }

    public List<String> replicas(String key, int count, Collection<String> down) {
        return replicas(key.getBytes(UTF_8), count, down);
    }

    public List<String> replicas(byte[] key, int count, Collection<String> down) {
        if (count < 1) {
            throw new IllegalArgumentException("count must be at least 1");
        }
        int[] found = new int[Math.min(count, servers.size())];
        long length = use(ring ->
                Library.ketama_ring_replicas_skipping(ring, key, key.length, flags(ring, down), found, found.length));
        List<String> addresses = new ArrayList<>();
        for (int place = 0; place < length; place++) {
            addresses.add(servers.get(found[place]).address());
        }
        return addresses;
    }

    /** Each address with its keys, in their order, for a multi-get. */
    public Map<String, List<String>> group(Iterable<String> keys) {
        return group(keys, List.of());
    }

    public Map<String, List<String>> group(Iterable<String> keys, Collection<String> down) {
        return use(ring -> {
            byte[] flags = flags(ring, down);
            Map<String, List<String>> groups = new LinkedHashMap<>();
            for (String key : keys) {
                groups.computeIfAbsent(address(ring, key.getBytes(UTF_8), flags), any -> new ArrayList<>()).add(key);
            }
            return groups;
        });
    }

    /** In the file's order. */
    public List<Server> servers() {
        return use(ring -> servers);
    }

    /** As {@code ketama check} prints it. */
    public String fingerprint() {
        return use(ring -> Library.text(Library.made(Library.ketama_ring_fingerprint(ring))));
    }

    /** Where the file may not mean what its author meant. */
    public List<String> warnings() {
        return use(ring -> {
            List<String> warnings = new ArrayList<>();
            for (long warning; (warning = Library.ketama_ring_warning(ring, warnings.size())) != 0;) {
                warnings.add(Library.text(warning));
            }
            return warnings;
        });
    }

    /** Calls in progress finish, and later ones throw IllegalStateException. */
    @Override
    public void close() {
        handle.close();
    }
}
