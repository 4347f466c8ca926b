!> The analyses' transforms, on plain arrays for f2py. With no rows of noise they are the ETKF's.
module analysis_api
    use, intrinsic :: iso_c_binding, only: c_double, c_int64_t
    use pyda_base, only: wp
    implicit none (type, external)
    private
    public :: dense_analysis, factored_analysis

contains

    subroutine dense_analysis(m, k, r, predicted, values, variances, noise, threads, matrix, status)
        use pyda_analysis, only: analysis_matrix
        !f2py threadsafe
        !f2py intent(hide) m, k, r
        integer(c_int64_t), intent(in) :: m, k, r
        real(wp), intent(in) :: predicted(m, k)
        real(c_double), intent(in) :: values(m), variances(m), noise(r, k)
        integer, intent(in) :: threads
        real(c_double), intent(out) :: matrix(k, k)
        integer, intent(out) :: status

        if (r == 0) then
            call analysis_matrix(predicted, values, variances, threads, matrix, status)
        else
            call analysis_matrix(predicted, values, variances, threads, matrix, status, noise)
        end if
    end subroutine dense_analysis

    subroutine factored_analysis(m, k, r, predicted, values, variances, noise, basis, c, status)
        use pyda_analysis, only: analysis_factors
        !f2py threadsafe
        !f2py intent(hide) m, k, r
        integer(c_int64_t), intent(in) :: m, k, r
        real(wp), intent(in) :: predicted(m, k)
        real(c_double), intent(in) :: values(m), variances(m), noise(r, k)
        real(c_double), intent(out) :: basis(k, m), c(k, m)
        integer, intent(out) :: status

        if (r == 0) then
            call analysis_factors(predicted, values, variances, basis, c, status)
        else
            call analysis_factors(predicted, values, variances, basis, c, status, noise)
        end if
    end subroutine factored_analysis

end module analysis_api
