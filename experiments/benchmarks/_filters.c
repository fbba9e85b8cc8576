/* The textbook recursions as plain loops. x starts with taps - 1 zeros, and weights are oldest tap first. */

void lms(long samples, long taps, const double *restrict d, const double *restrict x, double *restrict w,
         double *restrict e, double mu)
{
    for (long t = 0; t < samples; t++, x++) {
        double y = 0;
        for (long i = 0; i < taps; i++) y += w[i] * x[i];
        e[t] = d[t] - y;
        double step = mu * e[t];
        for (long i = 0; i < taps; i++) w[i] += step * x[i];
    }
}

void nlms(long samples, long taps, const double *restrict d, const double *restrict x, double *restrict w,
          double *restrict e, double mu, double delta)
{
    for (long t = 0; t < samples; t++, x++) {
        double y = 0, energy = delta;
        for (long i = 0; i < taps; i++) y += w[i] * x[i], energy += x[i] * x[i];
        e[t] = d[t] - y;
        double step = mu * e[t] / energy;
        for (long i = 0; i < taps; i++) w[i] += step * x[i];
    }
}

void rls(long samples, long taps, const double *restrict d, const double *restrict x, double *restrict w,
         double *restrict e, double forgetting, double delta)
{
    double p[taps][taps], u[taps], growth = 1 / forgetting;
    for (long i = 0; i < taps; i++)
        for (long j = 0; j < taps; j++) p[i][j] = (i == j) / delta;
    for (long t = 0; t < samples; t++, x++) {
        double y = 0, s = forgetting;
        for (long i = 0; i < taps; i++) {
            double sum = 0;
            for (long j = 0; j < taps; j++) sum += p[i][j] * x[j];
            u[i] = sum, s += sum * x[i], y += w[i] * x[i];
        }
        e[t] = d[t] - y;
        for (long i = 0; i < taps; i++) {
            double gain = u[i] / s;
            w[i] += gain * e[t];
            for (long j = 0; j < taps; j++) p[i][j] = (p[i][j] - gain * u[j]) * growth;
        }
    }
}
