// Written against release 2.2.0. Never edit it to suit a later one.

import java.nio.file.Path;
import java.time.Duration;
import java.util.List;
import ketama.KetamaException;
import ketama.Ring;
import ketama.Server;
import ketama.Watch;
import ketama.spy.Ketama;
import net.spy.memcached.BinaryConnectionFactory;
import net.spy.memcached.MemcachedClient;

public class Program {
    public static void main(String[] paths) throws Exception {
        List<String> down = List.of("z0");
        for (String path : paths) {
            try (Watch watch = Watch.open(Path.of(path), Duration.ZERO); Ring ring = watch.ring()) {
                System.out.println(List.of(watch.changes(), watch.error(), ring.fingerprint(), ring.warnings()));
                System.out.println(List.of(ring.lookup("a"), ring.lookup(new byte[] {1}, down), ring.replicas("a", 3)));
                System.out.println(List.of(ring.replicas("a", 2, down), ring.group(List.of("a", "b", "c"), down)));
                for (Server server : ring.servers()) {
                    int port = server.endpoint(11211).orElseThrow().getPort();
                    System.out.println(List.of(server.address(), server.weight(), server.zone(), port));
                }
            }
        }
        try {
            Ring.open(Path.of("missing"));
        } catch (KetamaException refused) {
            System.out.println("refused");
        }
        // The test writes this file, with servers of its own.
        Path live = Path.of(System.getenv("POOL"));
        for (MemcachedClient client : List.of(Ketama.connect(live), Ketama.connect(live, new BinaryConnectionFactory()))) {
            System.out.println(List.of(client.set("a", 0, "b").get(), client.get("a")));
            client.shutdown();
        }
    }
}
