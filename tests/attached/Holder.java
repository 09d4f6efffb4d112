import java.nio.file.Files;
import java.nio.file.Path;
import java.nio.file.StandardCopyOption;
import java.util.concurrent.CountDownLatch;
import java.util.concurrent.atomic.AtomicBoolean;
import java.util.concurrent.atomic.AtomicInteger;
import ketama.spy.ClientHolder;
import ketama.spy.Ketama;
import net.spy.memcached.ConnectionFactoryBuilder;
import net.spy.memcached.MemcachedClient;

/** For tests/system/java.rs. It replaces the first file with the second while a thread keeps writing. */
public class Holder {
    public static void main(String[] files) throws Exception {
        Path file = Path.of(files[0]);
        MemcachedClient plain = Ketama.connect(file);
        try (ClientHolder holder = Ketama.follow(file, new ConnectionFactoryBuilder().setOpTimeout(20_000).build())) {
            MemcachedClient first = holder.client();
            AtomicInteger failures = new AtomicInteger();
            AtomicBoolean isOver = new AtomicBoolean();
            Thread writer = new Thread(() -> {
                for (int turn = 0; !isOver.get(); turn++) {
                    try {
                        failures.addAndGet(holder.client().set("busy:" + turn % 100, 0, "x").get() ? 0 : 1);
                    } catch (Exception failure) {
                        failures.incrementAndGet();
                    }
                }
            });
            writer.start();
            heard(first);
            Files.move(Path.of(files[1]), file, StandardCopyOption.ATOMIC_MOVE);
            while (first.getConnection().isAlive() || Ketama.status(plain).problem().isEmpty()) {
                Thread.sleep(20);
            }
            isOver.set(true);
            writer.join();
            heard(holder.client());
            for (int key = 0; key < 300; key++) {
                holder.client().set("key:" + key, 0, "x").get();
            }
            System.out.println(failures + " " + holder.status().fingerprint() + " " + holder.status().problem());
            System.out.println(Ketama.status(plain).fingerprint() + " " + Ketama.status(plain).problem().get());
        }
        plain.shutdown();
    }

    /** Listeners run on the executor that the clients share. */
    private static void heard(MemcachedClient client) throws Exception {
        CountDownLatch heard = new CountDownLatch(1);
        client.asyncGet("any").addListener(done -> heard.countDown());
        heard.await();
    }
}
