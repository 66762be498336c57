import java.io.FileInputStream;
import java.net.Proxy;
import java.net.URI;
import java.security.KeyStore;
import java.security.cert.CertificateFactory;
import javax.net.ssl.HttpsURLConnection;
import javax.net.ssl.SSLContext;
import javax.net.ssl.TrustManagerFactory;

/** Visit ROOT URL prints the page once for each of the JDK's trust managers and TLS versions. */
public class Visit {
    public static void main(String[] args) throws Exception {
        KeyStore roots = KeyStore.getInstance(KeyStore.getDefaultType());
        roots.load(null, null);
        try (var file = new FileInputStream(args[0])) {
            roots.setCertificateEntry("root", CertificateFactory.getInstance("X.509").generateCertificate(file));
        }

        for (String algorithm : new String[] {"PKIX", "SunX509"}) {
            for (String version : new String[] {"TLSv1.2", "TLSv1.3"}) {
                TrustManagerFactory trust = TrustManagerFactory.getInstance(algorithm);
                trust.init(roots);
                SSLContext context = SSLContext.getInstance(version);
                context.init(null, trust.getTrustManagers(), null);

                var connection = (HttpsURLConnection) URI.create(args[1]).toURL().openConnection(Proxy.NO_PROXY);
                connection.setSSLSocketFactory(context.getSocketFactory());
                System.out.print(algorithm + " " + version + ": ");
                connection.getInputStream().transferTo(System.out);
                connection.disconnect();
            }
        }
    }
}
