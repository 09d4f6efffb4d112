import java.net.InetSocketAddress;
import java.nio.channels.SocketChannel;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.List;
import java.util.function.Function;
import ketama.Ring;
import net.spy.memcached.DefaultConnectionFactory;
import net.spy.memcached.DefaultHashAlgorithm;
import net.spy.memcached.KetamaNodeLocator;
import net.spy.memcached.MemcachedNode;

/** Times a look-up beside spymemcached's own locator. Nothing connects. `make bench` runs this. */
public class Lookups {
    private static final int ROUNDS = 21;
    private static final int SERVERS = 100;
    private static final String[] KEYS = new String[100_000];

    private static double time(Function<String, Object> lookup) {
        long start = System.nanoTime();
        for (String key : KEYS) {
            java.util.Objects.requireNonNull(lookup.apply(key));
        }
        return (System.nanoTime() - start) / (double) KEYS.length;
    }

    private static double median(double[] values) {
        Arrays.sort(values);
        return values[values.length / 2];
    }

    public static void main(String[] arguments) throws Exception {
        Arrays.setAll(KEYS, number -> String.format("user:%06d:", number) + "x".repeat(2 + number % 22));
        List<MemcachedNode> nodes = new ArrayList<>();
        StringBuilder list = new StringBuilder("#ketama dialect=spymemcached\n");
        for (int port = 20_001; port <= 20_000 + SERVERS; port++) {
            InetSocketAddress address = new InetSocketAddress("127.0.0.1", port);
            nodes.add(new DefaultConnectionFactory().createMemcachedNode(address, SocketChannel.open(), 16));
            list.append("127.0.0.1:").append(port).append(" 1\n");
        }
        KetamaNodeLocator theirs = new KetamaNodeLocator(nodes, DefaultHashAlgorithm.KETAMA_HASH);
        Path file = Files.writeString(Files.createTempFile("pool", ".servers"), list);
        try (Ring ours = Ring.open(file)) {
            Files.delete(file);
            for (String key : KEYS) {
                if (!theirs.getPrimary(key).getSocketAddress().toString().equals("/" + ours.lookup(key))) {
                    throw new AssertionError("the clients disagree on " + key);
                }
            }
            double[] theirTimes = new double[ROUNDS];
            double[] ourTimes = new double[ROUNDS];
            double[] ratios = new double[ROUNDS];
            for (int round = 0; round < ROUNDS; round++) {
                theirTimes[round] = time(theirs::getPrimary);
                ourTimes[round] = time(ours::lookup);
                ratios[round] = theirTimes[round] / ourTimes[round];
            }
            String row = "  %-44s%12.1f ns%9.2fx%n";
            System.out.printf("%nJava, %d servers, a key%n", SERVERS);
            System.out.printf(row, "spymemcached KetamaNodeLocator", median(theirTimes), 1.0);
            System.out.printf(row, "our lookup", median(ourTimes), median(ratios));
        }
    }
}
