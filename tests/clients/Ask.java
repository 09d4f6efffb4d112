import java.io.BufferedReader;
import java.io.InputStreamReader;
import java.lang.reflect.Proxy;
import java.net.InetSocketAddress;
import java.nio.charset.StandardCharsets;
import java.util.ArrayList;
import java.util.List;
import net.spy.memcached.AddrUtil;
import net.spy.memcached.ConnectionFactory;
import net.spy.memcached.ConnectionFactoryBuilder;
import net.spy.memcached.DefaultConnectionFactory;
import net.spy.memcached.MemcachedNode;
import net.spy.memcached.NodeLocator;

/** Takes a dialect, a hash, and addresses with weights. It prints the server of each key, and connects to none. */
public class Ask {
    public static void main(String[] words) throws Exception {
        ConnectionFactory factory = words[0].endsWith("modula") ? new DefaultConnectionFactory()
                : new ConnectionFactoryBuilder().setLocatorType(ConnectionFactoryBuilder.Locator.CONSISTENT).build();
        List<MemcachedNode> nodes = new ArrayList<>();
        for (int place = 2; place < words.length; place += 2) {
            String name = words[place];
            InetSocketAddress address = AddrUtil.getAddresses(name).get(0);
            nodes.add((MemcachedNode) Proxy.newProxyInstance(Ask.class.getClassLoader(), new Class<?>[] {MemcachedNode.class},
                    (self, method, given) -> method.getName().equals("getSocketAddress") ? address
                            : method.getName().equals("hashCode") ? (Object) name.hashCode()
                            : method.getName().equals("equals") ? (Object) (self == given[0]) : name));
        }
        NodeLocator locator = factory.createLocator(nodes);
        new BufferedReader(new InputStreamReader(System.in, StandardCharsets.UTF_8)).lines()
                .forEach(key -> System.out.println(locator.getPrimary(key)));
    }
}
