!> Interfaces to the standard BLAS and LAPACK routines in use.
module pyda_lapack
    use pyda_base, only: dp, sp
    implicit none (type, external)
    private
    public :: dgemm, sgemm, dsyrk, dgeqp3, dgesvj, dormqr, dsyevd
    public :: dgesdd, dpotrf, dtpqrt, dtrtri

    ! allow(assumed-size)
    interface
        subroutine dgemm(transa, transb, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc)
            import :: dp
            implicit none (type, external)
            character, intent(in) :: transa, transb
            integer, intent(in) :: m, n, k, lda, ldb, ldc
            real(dp), intent(in) :: alpha, a(lda, *), b(ldb, *), beta
            real(dp), intent(inout) :: c(ldc, *)
        end subroutine dgemm

        subroutine sgemm(transa, transb, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc)
            import :: sp
            implicit none (type, external)
            character, intent(in) :: transa, transb
            integer, intent(in) :: m, n, k, lda, ldb, ldc
            real(sp), intent(in) :: alpha, a(lda, *), b(ldb, *), beta
            real(sp), intent(inout) :: c(ldc, *)
        end subroutine sgemm

        subroutine dsyrk(uplo, trans, n, k, alpha, a, lda, beta, c, ldc)
            import :: dp
            implicit none (type, external)
            character, intent(in) :: uplo, trans
            integer, intent(in) :: n, k, lda, ldc
            real(dp), intent(in) :: alpha, a(lda, *), beta
            real(dp), intent(inout) :: c(ldc, *)
        end subroutine dsyrk

        subroutine dgeqp3(m, n, a, lda, jpvt, tau, work, lwork, info)
            import :: dp
            implicit none (type, external)
            integer, intent(in) :: m, n, lda, lwork
            real(dp), intent(inout) :: a(lda, *)
            integer, intent(inout) :: jpvt(*)
            real(dp), intent(out) :: tau(*), work(*)
            integer, intent(out) :: info
        end subroutine dgeqp3

        subroutine dgesdd(jobz, m, n, a, lda, s, u, ldu, vt, ldvt, work, lwork, iwork, info)
            import :: dp
            implicit none (type, external)
            character, intent(in) :: jobz
            integer, intent(in) :: m, n, lda, ldu, ldvt, lwork
            real(dp), intent(inout) :: a(lda, *)
            real(dp), intent(out) :: s(*), u(ldu, *), vt(ldvt, *), work(*)
            integer, intent(out) :: iwork(*), info
        end subroutine dgesdd

        subroutine dpotrf(uplo, n, a, lda, info)
            import :: dp
            implicit none (type, external)
            character, intent(in) :: uplo
            integer, intent(in) :: n, lda
            real(dp), intent(inout) :: a(lda, *)
            integer, intent(out) :: info
        end subroutine dpotrf

        subroutine dtpqrt(m, n, l, nb, a, lda, b, ldb, t, ldt, work, info)
            import :: dp
            implicit none (type, external)
            integer, intent(in) :: m, n, l, nb, lda, ldb, ldt
            real(dp), intent(inout) :: a(lda, *), b(ldb, *)
            real(dp), intent(out) :: t(ldt, *), work(*)
            integer, intent(out) :: info
        end subroutine dtpqrt

        subroutine dtrtri(uplo, diag, n, a, lda, info)
            import :: dp
            implicit none (type, external)
            character, intent(in) :: uplo, diag
            integer, intent(in) :: n, lda
            real(dp), intent(inout) :: a(lda, *)
            integer, intent(out) :: info
        end subroutine dtrtri

        subroutine dgesvj(joba, jobu, jobv, m, n, a, lda, sva, mv, v, ldv, work, lwork, info)
            import :: dp
            implicit none (type, external)
            character, intent(in) :: joba, jobu, jobv
            integer, intent(in) :: m, n, lda, mv, ldv, lwork
            real(dp), intent(inout) :: a(lda, *), v(ldv, *), work(*)
            real(dp), intent(out) :: sva(*)
            integer, intent(out) :: info
        end subroutine dgesvj

        subroutine dormqr(side, trans, m, n, k, a, lda, tau, c, ldc, work, lwork, info)
            import :: dp
            implicit none (type, external)
            character, intent(in) :: side, trans
            integer, intent(in) :: m, n, k, lda, ldc, lwork
            real(dp), intent(in) :: tau(*)
            real(dp), intent(inout) :: a(lda, *), c(ldc, *)
            real(dp), intent(out) :: work(*)
            integer, intent(out) :: info
        end subroutine dormqr

        subroutine dsyevd(jobz, uplo, n, a, lda, w, work, lwork, iwork, liwork, info)
            import :: dp
            implicit none (type, external)
            character, intent(in) :: jobz, uplo
            integer, intent(in) :: n, lda, lwork, liwork
            real(dp), intent(inout) :: a(lda, *)
            real(dp), intent(out) :: w(*), work(*)
            integer, intent(out) :: iwork(*), info
        end subroutine dsyevd
    end interface

end module pyda_lapack
