!> Ensemble statistics, on plain arrays for f2py.
module ensemble_api
    use, intrinsic :: iso_c_binding, only: c_associated, c_double, c_int64_t, c_loc
    use pyda_base, only: wp
    implicit none (type, external)
    private
    public :: mean_and_spread, combine, own_products, cross_products

contains

    subroutine mean_and_spread(n, members, ensemble, threads, mean, deviation, status)
        use pyda_ensemble, only: moments
        !f2py threadsafe
        !f2py intent(hide) n, members
        integer(c_int64_t), intent(in) :: n, members
        real(wp), intent(in) :: ensemble(n, members)
        integer, intent(in) :: threads
        real(c_double), intent(out) :: mean(n), deviation(n)
        integer, intent(out) :: status

        call moments(ensemble, threads, mean, deviation, status)
    end subroutine mean_and_spread

    !> `ensemble` may be `source` itself.
    subroutine combine(n, members, source, ensemble, keep, gain, threads, status)
        use pyda_ensemble, only: combine_anomalies
        !f2py threadsafe
        !f2py intent(hide) n, members
        integer(c_int64_t), intent(in) :: n, members
        real(wp), target, intent(in) :: source(n, members)
        real(wp), target, intent(inout) :: ensemble(n, members)
        real(c_double), intent(in) :: keep, gain
        integer, intent(in) :: threads
        integer, intent(out) :: status

        if (c_associated(c_loc(source), c_loc(ensemble))) then
            call combine_anomalies(keep, gain, threads, ensemble, status)
        else
            call combine_anomalies(keep, gain, threads, ensemble, status, source)
        end if
    end subroutine combine

    subroutine own_products(n, p, a, threads, products, status)
        use pyda_products, only: anomaly_products
        !f2py threadsafe
        !f2py intent(hide) n, p
        integer(c_int64_t), intent(in) :: n, p
        real(wp), intent(in) :: a(n, p)
        integer, intent(in) :: threads
        real(c_double), intent(out) :: products(p, p)
        integer, intent(out) :: status

        call anomaly_products(a, threads, products, status)
    end subroutine own_products

    subroutine cross_products(n, p, q, a, b, threads, products, status)
        use pyda_products, only: anomaly_products
        !f2py threadsafe
        !f2py intent(hide) n, p, q
        integer(c_int64_t), intent(in) :: n, p, q
        real(wp), intent(in) :: a(n, p), b(n, q)
        integer, intent(in) :: threads
        real(c_double), intent(out) :: products(p, q)
        integer, intent(out) :: status

        call anomaly_products(a, threads, products, status, b)
    end subroutine cross_products

end module ensemble_api
