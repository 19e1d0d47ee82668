// SPDX-License-Identifier: GPL-2.0
/*
 * java Shop MIB REQUESTS [SOCKET]
 *
 * A service with about MIB of customers and their orders on its heap. It speaks as meter.h says.
 * For a line "mixed" it serves REQUESTS, to customers drawn by Zipf's law: each renders one as
 * JSON, and one in ten first replaces an order. For "pass" it renders every customer once.
 * A rendering is checked against a sum that the customer keeps.
 *
 * With a SOCKET, it adds the number of customers to "ready", and serves kv.c's requests there.
 */
import java.io.BufferedReader;
import java.io.IOException;
import java.io.InputStreamReader;
import java.net.StandardProtocolFamily;
import java.net.UnixDomainSocketAddress;
import java.nio.ByteBuffer;
import java.nio.channels.ServerSocketChannel;
import java.nio.channels.SocketChannel;
import java.nio.charset.StandardCharsets;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.HashMap;
import java.util.SplittableRandom;

public final class Shop {
	private static final int CUSTOMER_BYTES = 1400;
	private static final int WRITE_EVERY = 10;
	private static final int REQUEST_BYTES = "get k00000000\r\n".length();
	/* A prime, which scatters the popular customers. */
	private static final long SCATTER = 1000003;
	private static final String[] NAMES = ("Ada Ben Chen Dara Elif Femi Greta Hugo Ines Jonas " +
		"Almeida Becker Costa Dubois Fischer Garcia Haddad Nakamura Okafor Patel").split(" ");
	private static final String[] WORDS = ("blue black white steel cotton leather wooden small " +
		"large classic wireless portable kitchen garden office travel shirt lamp cable chair " +
		"bottle jacket speaker notebook charger blanket backpack monitor kettle").split(" ");

	private static final SplittableRandom random = new SplittableRandom(1);
	private static final HashMap<Long, Customer> customers = new HashMap<>();
	private static double[] popularity; /* cumulative */

	private enum State { PLACED, PAID, SHIPPED, DELIVERED }

	private static final State[] STATES = State.values();

	private static String any(String[] words) {
		return words[random.nextInt(words.length)];
	}

	private static final class Order {
		final String reference = Long.toHexString(random.nextLong());
		final String title = any(WORDS) + " " + any(WORDS) + " " + any(WORDS) + " " + any(WORDS);
		final long placed = 1_700_000_000_000L + random.nextInt(Integer.MAX_VALUE);
		final int cents = random.nextInt(20_000);
		final int quantity = 1 + random.nextInt(3);
		final State state = STATES[random.nextInt(STATES.length)];

		long sum() {
			return placed + cents * quantity + reference.charAt(0) + title.charAt(0);
		}
	}

	private static final class Customer {
		final String name = any(NAMES) + " " + any(NAMES);
		final String email = any(NAMES) + random.nextInt(10_000) + "@example.com";
		final String address = random.nextInt(300) + " " + any(NAMES) + " Street";
		final ArrayList<Order> orders = new ArrayList<>();
		final int id;
		long sum;

		Customer(int id) {
			this.id = id;
			for (int left = 1 + random.nextInt(11); left > 0; left--)
				add(new Order());
		}

		void add(Order order) {
			orders.add(order);
			sum += order.sum();
		}

		void update() {
			sum -= orders.remove(0).sum();
			add(new Order());
		}

		String render() {
			StringBuilder json = new StringBuilder(1024);
			long found = 0;

			json.append("{\"name\":\"").append(name).append("\",\"email\":\"").append(email)
				.append("\",\"address\":\"").append(address).append("\",\"orders\":[");
			for (Order order : orders) {
				json.append("{\"reference\":\"").append(order.reference)
					.append("\",\"title\":\"").append(order.title)
					.append("\",\"cents\":").append(order.cents)
					.append(",\"state\":\"").append(order.state.name()).append("\"},");
				found += order.sum();
			}
			if (found != sum)
				throw new IllegalStateException("wrong data for " + name);
			json.setLength(json.length() - 1);
			return json.append("]}").toString();
		}
	}

	private static long drawCustomer() {
		int count = popularity.length;
		int at = Arrays.binarySearch(popularity, random.nextDouble() * popularity[count - 1]);

		return (at < 0 ? -at - 1 : at) * SCATTER % count;
	}

	private static void measure(boolean pass, int requests) {
		long start = System.nanoTime(), bytes = 0;

		for (int i = 0; i < requests; i++) {
			Customer customer = customers.get(pass ? i : drawCustomer());

			if (!pass && i % WRITE_EVERY == 0)
				customer.update();
			bytes += customer.render().length();
		}
		double seconds = (System.nanoTime() - start) / 1e9;

		System.out.println("{\"rate\": " + requests / seconds + ", \"seconds\": " + seconds +
				   ", \"bytes\": " + bytes + "}");
	}

	private static String answer(String request, boolean write) {
		String key = request.substring("get k".length(), REQUEST_BYTES - 2);
		Customer customer = customers.get(Long.parseLong(key));

		if (write)
			customer.update();
		customer.render();
		return "VALUE k" + key + " 0 8\r\n" +
			Integer.toString(100_000_000 + customer.id).substring(1) + "\r\nEND\r\n";
	}

	private static void serve(String path) throws IOException {
		ServerSocketChannel listener = ServerSocketChannel.open(StandardProtocolFamily.UNIX);
		ByteBuffer in = ByteBuffer.allocate(4096), out = ByteBuffer.allocate(16384);
		byte[] request = new byte[REQUEST_BYTES];
		long served = 0;

		listener.bind(UnixDomainSocketAddress.of(path));
		System.out.println("ready " + customers.size());
		for (SocketChannel client = listener.accept(); client.read(in) > 0; in.compact()) {
			for (in.flip(); in.remaining() >= REQUEST_BYTES;) {
				in.get(request);
				out.put(answer(new String(request, StandardCharsets.ISO_8859_1),
					       served++ % WRITE_EVERY == 0)
						.getBytes(StandardCharsets.ISO_8859_1));
			}
			client.write(out.flip());
			out.clear();
		}
	}

	public static void main(String[] arguments) throws IOException {
		int count = (int)((Long.parseLong(arguments[0]) << 20) / CUSTOMER_BYTES);
		int requests = Integer.parseInt(arguments[1]);
		BufferedReader input = new BufferedReader(new InputStreamReader(System.in));
		double sum = 0;

		popularity = new double[count];
		for (int id = 0; id < count; id++) {
			customers.put((long)id, new Customer(id));
			sum += 1.0 / (id + 1);
			popularity[id] = sum;
		}
		/* As in a service that has run for long, the records start in the old generation. */
		System.gc();
		if (arguments.length > 2) {
			serve(arguments[2]);
			return;
		}
		System.out.println("ready");
		for (String line; (line = input.readLine()) != null;) {
			if (!line.equals("pass") && !line.equals("mixed"))
				throw new IllegalArgumentException(line + " is not pass or mixed");
			measure(line.equals("pass"), line.equals("pass") ? count : requests);
		}
	}
}
