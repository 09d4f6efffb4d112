import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.nio.file.Path;
import java.util.List;
import ketama.spy.Ketama;
import net.spy.memcached.ConnectionFactoryBuilder;
import net.spy.memcached.MemcachedClient;

/** For tests/system/java.rs. It answers each line of standard input with one line. */
public class Reader {
    public static void main(String[] arguments) throws Exception {
        MemcachedClient client = Ketama.connect(Path.of(arguments[0]));
        BufferedReader input = new BufferedReader(new InputStreamReader(System.in));
        for (String line; (line = input.readLine()) != null;) {
            List<String> words = List.of(line.split(" "));
            List<String> keys = words.subList(1, words.size());
            String answer = "";
            if (words.get(0).equals("reconnect")) {
                client.shutdown();
                var binary = new ConnectionFactoryBuilder().setProtocol(ConnectionFactoryBuilder.Protocol.BINARY);
                client = Ketama.connect(Path.of(arguments[0]), binary.setOpTimeout(20_000).build());
            } else if (words.get(0).equals("unavailable")) {
                // The client learns of a death only by asking.
                client.asyncGetBulk(keys);
                answer += client.getUnavailableServers().size();
            } else if (words.get(0).equals("set")) {
                for (String key : keys) {
                    client.set(key, 0, key).get();
                }
            } else {
                var found = client.getBulk(keys);
                answer = String.join(" ", keys.stream().filter(key -> !key.equals(found.get(key))).toArray(String[]::new));
            }
            System.out.println(answer);
        }
        client.shutdown();
    }
}
